"""Converts a MAT file to NPZ, in a process of its own: one wrong byte can crash SciPy's reader."""

import math
import struct
import subprocess
import sys
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fieldmesh.errors import FieldmeshError
from fieldmesh.tables import limits

_MAT_COMPRESSED = 15
_MAT_CONTAINERS = ("cell", "struct", "object", "function", "opaque", "unknown")
_REFUSED = 3  # the exit status that comes with a message on standard output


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


def mat_to_npz(path: Path, head: bytes, out: Path) -> None:
    """Raises ValueError if the file is damaged."""
    if head.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise FieldmeshError(f"{path}: is in HDF5 or Octave's own format. Save it with save(..., '-v7').")
    if head[126:128] not in (b"IM", b"MI"):
        raise FieldmeshError(
            f"{path}: is not an NPZ or MAT file. Save it with numpy.savez or save(..., '-v7')."
        )
    _check_mat_elements(path, "<" if head[126:128] == b"IM" else ">")
    command = [sys.executable, "-P", "-m", __name__, str(path), str(out)]
    result = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL)
    if result.returncode == _REFUSED:
        raise FieldmeshError(result.stdout.decode(errors="replace"))
    if result.returncode:
        last_line = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(last_line or "its variables cannot be read")


def _load(path: Path) -> dict[str, NDArray[Any]]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        variables = whosmat(file)
        plain = [(name, shape) for name, shape, kind in variables if kind not in _MAT_CONTAINERS]
        if variables and not plain:
            raise FieldmeshError(
                f"{path}: holds only structs, cells or objects. Save each array as a variable of its own, "
                "for instance with save(..., '-struct', ...)."
            )
        limits.check_values(str(path), sum(math.prod(shape) for _, shape in plain))
        file.seek(0)
        loaded = loadmat(file, variable_names=[name for name, _ in plain])
    arrays = {name: loaded[name] for name, _ in plain if not name.startswith("__")}
    for name, value in arrays.items():
        if hasattr(value, "toarray"):
            value.check_format()
            arrays[name] = value.toarray()
    return arrays


if __name__ == "__main__":
    try:
        # The prefix keeps a variable called "file" from being taken for an argument.
        variables: dict[str, Any] = {f"./{name}": value for name, value in _load(Path(sys.argv[1])).items()}
        np.savez(sys.argv[2], **variables)
    except FieldmeshError as error:
        sys.stdout.buffer.write(str(error).encode(errors="replace"))
        sys.exit(_REFUSED)
