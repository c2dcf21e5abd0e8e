"""Named arrays from NumPy and MATLAB files. Only numbers and text are read, so no file can run code."""

import math
import struct
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fieldmesh.errors import FieldmeshError
from fieldmesh.project import limits

_MAT_COMPRESSED = 15
_MAT_CONTAINERS = ("cell", "struct", "object", "function", "opaque", "unknown")


def _check_size(path: Path, values: int) -> None:
    if values > limits.CELLS:
        raise limits.too_large(str(path), f"holds {values:,} values", f"{limits.CELLS:,}")


def _npy(path: Path, name: str, file: IO[bytes], size: int) -> NDArray[Any]:
    version = np.lib.format.read_magic(file)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise FieldmeshError(
            f"{path}: the array {name} holds Python objects, and loading those could run code. "
            "Save it as a plain array of numbers."
        )
    _check_size(path, math.prod(shape))
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"the array {name} is shorter than its shape")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _npz(path: Path) -> dict[str, NDArray[Any]]:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        limits.check_bytes(str(path), sum(m.file_size for m in members), limits.FILE_BYTES, unpacked=True)
        for member in members:
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                arrays[name] = _npy(path, name, file, member.file_size)
    return arrays


def _check_mat_elements(path: Path, order: str) -> None:
    """Sees that each variable is whole, and that all unpack within the limit."""
    unpacked, size = 0, path.stat().st_size
    with path.open("rb") as file:
        file.seek(128)
        while tag := file.read(8):
            kind, length = struct.unpack(order + "II", tag)
            end = file.tell() + length
            if end > size or not length:
                raise ValueError("a variable is incomplete")
            stream = zlib.decompressobj()
            while kind == _MAT_COMPRESSED and file.tell() < end:
                # Deflate expands a thousandfold at most, so this holds 16 MiB at a time.
                unpacked += len(stream.decompress(file.read(min(1 << 14, end - file.tell()))))
                limits.check_bytes(str(path), unpacked, limits.FILE_BYTES, unpacked=True)
            file.seek(end)


def _mat(path: Path, head: bytes) -> dict[str, NDArray[Any]]:
    from scipy.io import loadmat, whosmat

    if head.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise FieldmeshError(f"{path}: is in HDF5 or Octave's own format. Save it with save(..., '-v7').")
    if head[126:128] not in (b"IM", b"MI"):
        raise FieldmeshError(
            f"{path}: is not an NPZ or MAT file. Save it with numpy.savez or save(..., '-v7')."
        )
    _check_mat_elements(path, "<" if head[126:128] == b"IM" else ">")
    with path.open("rb") as file:
        variables = whosmat(file)
        plain = [(name, shape) for name, shape, kind in variables if kind not in _MAT_CONTAINERS]
        if variables and not plain:
            raise FieldmeshError(
                f"{path}: holds only structs, cells or objects. Save each array as a variable of its own, "
                "for instance with save(..., '-struct', ...)."
            )
        _check_size(path, sum(math.prod(shape) for _, shape in plain))
        file.seek(0)
        loaded = loadmat(file, variable_names=[name for name, _ in plain])
    arrays = {name: loaded[name] for name, _ in plain if not name.startswith("__")}
    for name, value in arrays.items():
        if hasattr(value, "toarray"):
            value.check_format()
            arrays[name] = value.toarray()
    return arrays


def read_arrays(path: str | Path) -> dict[str, NDArray[Any]]:
    """The arrays of an NPZ, NPY or MAT file by name. Structs and cells in a MAT file are passed over."""
    path = Path(path)
    limits.check_file(path, str(path))
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            head = file.read(128)
            if head.startswith(b"\x93NUMPY"):
                file.seek(0)
                arrays = {path.stem: _npy(path, path.stem, file, path.stat().st_size)}
            else:
                arrays = _npz(path) if head.startswith(b"PK") else _mat(path, head)
    except FieldmeshError:
        raise
    except Exception as error:  # NumPy, SciPy, zipfile and zlib have no error in common
        raise FieldmeshError(f"{path}: is cut short or damaged ({error}). Save or copy it again.") from None
    if not arrays:
        raise FieldmeshError(f"{path}: holds no arrays. Save it again with the arrays by name.")
    return arrays
