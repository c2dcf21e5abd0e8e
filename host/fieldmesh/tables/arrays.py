"""Named arrays from NumPy and MATLAB files. Only numbers and text are read, so no file can run code."""

import math
import tempfile
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fieldmesh.errors import FieldmeshError
from fieldmesh.tables import limits
from fieldmesh.tables.matfile import mat_to_npz


def _npy(path: Path, name: str, file: IO[bytes], size: int) -> NDArray[Any]:
    version = np.lib.format.read_magic(file)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise FieldmeshError(
            f"{path}: the array {name} holds Python objects, and loading those could run code. "
            "Save it as a plain array of numbers."
        )
    limits.check_values(str(path), math.prod(shape))
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"the array {name} is shorter than its shape")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _npz(path: Path, source: Path) -> dict[str, NDArray[Any]]:
    arrays = {}
    with zipfile.ZipFile(source) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        limits.check_bytes(str(path), sum(m.file_size for m in members), limits.FILE_BYTES, unpacked=True)
        for member in members:
            name = member.filename.removesuffix(".npy").removeprefix("./")
            with archive.open(member) as file:
                arrays[name] = _npy(path, name, file, member.file_size)
    return arrays


def _mat(path: Path, head: bytes) -> dict[str, NDArray[Any]]:
    with tempfile.TemporaryDirectory() as folder:
        converted = Path(folder, "arrays.npz")
        mat_to_npz(path, head, converted)
        return _npz(path, converted)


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
                arrays = _npz(path, path) if head.startswith(b"PK") else _mat(path, head)
    except FieldmeshError:
        raise
    except Exception as error:  # NumPy, SciPy, zipfile and zlib have no error in common
        raise FieldmeshError(f"{path}: is cut short or damaged ({error}). Save or copy it again.") from None
    if not arrays:
        raise FieldmeshError(f"{path}: holds no arrays. Save it again with the arrays by name.")
    return arrays
