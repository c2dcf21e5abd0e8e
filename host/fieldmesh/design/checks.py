"""Checks on the arguments of the library calls. Each failure names the argument."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fieldmesh.arrays import Complexes, Floats
from fieldmesh.errors import ArgumentError

# One entry per axis: a number is a required length, a name such as "K" admits any length above zero.
Shape = Sequence[int | str]


def real_array(name: str, value: object, shape: Shape, *, broadcast: bool = False) -> Floats:
    """`value` as a new array of finite reals. With `broadcast`, one number stands for every entry."""
    array = _numbers(name, value, shape, broadcast)
    if np.iscomplexobj(array) and array.imag.any():
        raise ArgumentError(f"{name} must be real, but {_first(name, array, array.imag != 0)}.")
    return np.array(array.real, dtype=np.float64, order="C")


def complex_array(name: str, value: object, shape: Shape) -> Complexes:
    """`value` as a new array of finite complex numbers."""
    return np.array(_numbers(name, value, shape, False), dtype=np.complex128, order="C")


def non_negative(name: str, value: object, shape: Shape = ()) -> Floats:
    """Finite reals of zero or more; one number stands for every entry."""
    array = real_array(name, value, shape, broadcast=True)
    if (array < 0).any():
        raise ArgumentError(f"{name} must not be negative, but {_first(name, array, array < 0)}.")
    return array


def positive(name: str, value: object, shape: Shape = ()) -> Floats:
    """Finite reals above zero; one number stands for every entry."""
    array = real_array(name, value, shape, broadcast=True)
    if (array <= 0).any():
        raise ArgumentError(f"{name} must be above zero, but {_first(name, array, array <= 0)}.")
    return array


def positive_definite(name: str, value: object, size: int) -> Floats:
    """A symmetric positive definite matrix with `size` rows."""
    matrix = real_array(name, value, (size, size))
    # Single-precision input is symmetric to about 1e-7 only.
    if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise ArgumentError(f"{name} must be a covariance matrix, but it is not symmetric.")
    matrix = (matrix + matrix.T) / 2
    eigenvalues = np.linalg.eigvalsh(matrix)
    if eigenvalues[0] <= size * np.finfo(float).eps * abs(eigenvalues[-1]):
        raise ArgumentError(
            f"{name} must be positive definite, but its eigenvalues run from {eigenvalues[0]:.3g} to "
            f"{eigenvalues[-1]:.3g}. If that is rounding, add a little to its diagonal."
        )
    return matrix


def count(name: str, value: object, minimum: int = 1) -> int:
    """A whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ArgumentError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """One of the names in `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def _numbers(name: str, value: object, shape: Shape, broadcast: bool) -> NDArray[Any]:
    if hasattr(value, "toarray"):  # scipy.sparse
        value = value.toarray()
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        raise ArgumentError(f"{name} must be an array of numbers whose rows have one length.") from None
    if array.dtype.kind not in "biufc":
        raise ArgumentError(f"{name} must hold numbers, not {value!r:.60}.")
    if not np.isfinite(array).all():
        raise ArgumentError(f"{name} must be finite, but {_first(name, array, ~np.isfinite(array))}.")
    # MATLAB files hold a scalar as (1, 1) and a vector as (1, n).
    if broadcast and array.size == 1:
        array = np.broadcast_to(array.reshape(()), [n if isinstance(n, int) else 1 for n in shape])
    elif len(shape) == 1 and array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if array.ndim != len(shape) or not all(
        have == want if isinstance(want, int) else have > 0
        for have, want in zip(array.shape, shape, strict=True)
    ):
        wanted = f"have shape ({', '.join(map(str, shape))})" if shape else "be one number"
        raise ArgumentError(f"{name} must {wanted}, but its shape is {array.shape}.")
    return array


def _first(name: str, array: NDArray[Any], faulty: NDArray[np.bool_]) -> str:
    if array.ndim == 0:
        return f"it is {array}"
    index = tuple(np.argwhere(faulty)[0])
    return f"{name}[{', '.join(map(str, index))}] is {array[index]}"
