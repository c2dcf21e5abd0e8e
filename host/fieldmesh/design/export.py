"""Designs as files for other programs: NPZ, CSV, MAT and a C header."""

import io
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fieldmesh.errors import ArgumentError, FieldmeshError
from fieldmesh.files import drafting

FORMAT_VERSION = 1

_Arrays = dict[str, NDArray[Any]]


def save_arrays(
    arrays: Mapping[str, ArrayLike], path: str | os.PathLike[str], overwrite: bool = False
) -> None:
    """Write named arrays of numbers in the format that the suffix of `path` asks for.

    Every file also holds the scalar `format_version`. The file appears whole or not at all.
    """
    target = Path(path)
    content = encode_arrays(arrays, target)
    if target.exists() and not overwrite:
        raise FieldmeshError(f"{target} already exists. Choose another name, or ask to overwrite it.")
    with drafting(target) as draft:
        draft.write_bytes(content)


def encode_arrays(arrays: Mapping[str, ArrayLike], target: Path) -> bytes:
    """What `save_arrays` would write to `target`."""
    encode = _ENCODERS.get(target.suffix.lower())
    if encode is None:
        raise ArgumentError(f"{target}: the path must end in one of {', '.join(SUFFIXES)}.")
    named: _Arrays = {"format_version": np.asarray(FORMAT_VERSION)}
    for name, value in arrays.items():
        # The names that both C and MATLAB accept.
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,30}", name) or name in named:
            raise ArgumentError(f"arrays: {name!r} cannot name an array; use up to 31 letters, digits and _.")
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise ArgumentError(f"arrays: {name!r} must hold numbers, not {array.dtype}.")
        named[name] = array
    return encode(named, target.stem)


def _npz(arrays: _Arrays, _stem: str) -> bytes:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def _mat(arrays: _Arrays, _stem: str) -> bytes:
    from scipy.io import savemat

    buffer = io.BytesIO()
    savemat(buffer, arrays, do_compression=True)
    return buffer.getvalue()


def _csv(arrays: _Arrays, _stem: str) -> bytes:
    """One row per entry, so that arrays of any shape share one table. Indices count from 0."""
    axes = max(array.ndim for array in arrays.values())
    any_complex = any(np.iscomplexobj(array) for array in arrays.values())
    value_columns = ["real", "imaginary"] if any_complex else ["value"]
    lines = [",".join(["array", *(f"index{axis}" for axis in range(axes)), *value_columns])]
    for name, array in arrays.items():
        unused = [""] * (axes - array.ndim)
        for index, value in zip(np.ndindex(array.shape), array.ravel().tolist(), strict=True):
            parts = (value.real, value.imag) if any_complex else (value.real,)
            lines.append(",".join([name, *map(str, index), *unused, *map(repr, parts)]))
    return "\n".join([*lines, ""]).encode()


def _header(arrays: _Arrays, stem: str) -> bytes:
    """Names start with the file's own, so that one program can include several designs."""
    prefix = re.sub(r"[^a-z0-9]+", "_", stem.lower()).strip("_")
    if not prefix[:1].isalpha():
        prefix = f"design_{prefix}".rstrip("_")
    macro = prefix.upper()
    lines = [
        "/* Written by Fieldmesh. A complex array has a last axis of two: real, imaginary.",
        f"   Define {macro}_REAL as double before including this file to keep full precision. */",
        f"#ifndef FIELDMESH_{macro}_H\n#define FIELDMESH_{macro}_H\n",
        "#include <math.h>\n#include <stdint.h>\n",
        f"#ifndef {macro}_REAL\n#define {macro}_REAL float\n#endif\n",
        f"#define {macro}_FORMAT_VERSION {FORMAT_VERSION}\n",
    ]
    for name, array in arrays.items():
        if name == "format_version":
            continue
        lines += [f"#define {macro}_{name.upper()}_DIM{axis} {n}" for axis, n in enumerate(array.shape)]
        if array.size == 0:  # C has no empty arrays
            continue
        if np.iscomplexobj(array):
            array = np.stack([array.real, array.imag], axis=-1)
        if array.dtype.kind == "f":
            c_type = f"{macro}_REAL"
        elif array.dtype.kind == "b":
            c_type = "uint8_t"
        else:
            c_type = "int32_t" if np.abs(array).max() < 2**31 else "int64_t"
        bounds = "".join(f"[{n}]" for n in array.shape)
        lines.append(f"static const {c_type} {prefix}_{name}{bounds} = {_initialiser(array.tolist())};\n")
    return "\n".join([*lines, "#endif", ""]).encode()


def _initialiser(value: Any, depth: int = 1) -> str:
    if not isinstance(value, list):
        return repr(value.real).replace("inf", "INFINITY").replace("nan", "NAN")
    items = [_initialiser(item, depth + 1) for item in value]
    if not isinstance(value[0], list):
        return "{" + ", ".join(items) + "}"
    return "{\n" + "".join(f"{'  ' * depth}{item},\n" for item in items) + "  " * (depth - 1) + "}"


_ENCODERS: dict[str, Callable[[_Arrays, str], bytes]] = {
    ".npz": _npz,
    ".csv": _csv,
    ".mat": _mat,
    ".h": _header,
}
SUFFIXES = tuple(_ENCODERS)
