"""WAV recordings of any common depth, rate and channel count."""

import io
import struct
import warnings
from pathlib import Path

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.errors import FieldmeshError
from fieldmesh.tables import limits

_CONVERT = "Export it as PCM or floating-point WAV."


def _samples_only(path: Path) -> bytes:
    """The file up to the end of its samples, with true lengths. SciPy would trust false ones."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(12)
        if head[:4] not in (b"RIFF", b"RIFX", b"RF64") or head[8:] != b"WAVE":
            raise FieldmeshError(f"{path}: is not a WAV file. {_CONVERT}")
        order = ">" if head[:4] == b"RIFX" else "<"
        form, long_length = b"", 0
        for _ in range(1000):
            name, length = struct.unpack(order + "4sI", file.read(8))
            if name == b"data":
                break
            start = file.tell()
            if name == b"fmt ":
                form = file.read(min(length, 40))
            elif name == b"ds64":
                long_length = struct.unpack("<8xQ", file.read(16))[0]
            file.seek(start + length + length % 2)
        else:
            raise ValueError("no samples found")
        channels, frame_bytes = struct.unpack_from(order + "2xH8xH", form)
        left = size - file.tell()
        length = long_length or length
        if length == 0 or length >= 0x7FFF0000:  # left open by a recorder or a pipe
            length = left
        if length > left:
            raise FieldmeshError(
                f"{path}: is cut short, with {left:,} of {length:,} bytes of sound. Copy or export it again."
            )
        frames = length // frame_bytes
        if frames * channels > limits.CELLS:
            raise limits.too_large(str(path), f"has {frames * channels:,} samples", f"{limits.CELLS:,}")
        length = frames * frame_bytes
        chunks = b"WAVEfmt " + struct.pack(order + "I", len(form)) + form + b"\0" * (len(form) % 2)
        chunks += b"data" + struct.pack(order + "I", length)
        riff = (b"RIFX" if order == ">" else b"RIFF") + struct.pack(order + "I", len(chunks) + length)
        return riff + chunks + file.read(length)


def read_wav(path: str | Path) -> tuple[int, Floats]:
    """The rate in hertz and the samples, (samples, channels), with full scale at 1."""
    from scipy.io import wavfile

    path = Path(path)
    limits.check_file(path, str(path))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", wavfile.WavFileWarning)
            rate, data = wavfile.read(io.BytesIO(_samples_only(path)))
    except (ValueError, TypeError, ZeroDivisionError, struct.error) as error:
        raise FieldmeshError(
            f"{path}: is damaged or compressed ({str(error).rstrip('.')}). {_CONVERT}"
        ) from None
    if not data.size or rate <= 0:
        raise FieldmeshError(f"{path}: holds no sound. Record or export it again.")
    if not np.isfinite(data).all():
        raise FieldmeshError(f"{path}: has samples that are not numbers. Export it again.")
    samples = data.reshape(len(data), -1).astype(np.float64)
    if data.dtype.kind == "u":  # 8-bit sound is centred on 128
        samples -= 128
    if data.dtype.kind != "f":
        samples /= 2.0 ** (8 * data.itemsize - 1)
    return int(rate), samples
