"""Checks that a file is a whole MicroPython image, and finds which chip it is for."""

# An image is the flash from the bootloader onwards: bootloader, partition table, application.
# The first and last are programs: a 24-byte header, segments, a checksum byte and usually a SHA-256.

import hashlib
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import xor
from pathlib import Path

from fieldmesh.errors import FieldmeshError
from fieldmesh.project.profiles import Profile

_PROGRAM_MAGIC = b"\xe9"
_HEADER_BYTES = 24
_PARTITION_TABLE = 0x8000
_PARTITION = struct.Struct("<2sBxII20x")  # magic, type, address, size
_APPLICATION = 0


@dataclass(frozen=True)
class Image:
    path: Path
    profile: Profile
    version: str  # such as "v1.28.0"; empty if the image does not say
    flash_bytes: int  # the smallest flash that it boots from


def where_to_get(profiles: Sequence[Profile]) -> str:
    pages = "".join(f"\n  {profile.chip:<8} {profile.download_page}" for profile in profiles)
    return f"Download the latest release, as a .bin file, from:{pages}"


def read_image(path: Path, profiles: Sequence[Profile]) -> Image:
    """The image at `path`, which must be for the chip of one of `profiles`."""

    def refusal(cause: str) -> FieldmeshError:
        return FieldmeshError(f"{path}: {cause} {where_to_get(profiles)}")

    try:
        data = path.read_bytes()
    except OSError as error:
        raise refusal(f"cannot read this image: {error.strerror}.") from error
    if data[:1] != _PROGRAM_MAGIC or len(data) < _HEADER_BYTES:
        raise refusal(f"this is {_kind_of_file(data)}, not an image for the serial loader of an ESP32.")
    chip_id = int.from_bytes(data[12:14], "little")
    profile = next((profile for profile in profiles if profile.chip_id == chip_id), None)
    if profile is None:
        raise refusal(f"this image is for another chip (id {chip_id}); --profile names a profile for it.")
    profiles = [profile]

    damaged = "this image is cut short or damaged."
    if not _intact(data):
        raise refusal(damaged)
    partitions = _partitions(data[_PARTITION_TABLE - profile.flash_offset :])
    start = next((address for kind, address, _ in partitions if kind == _APPLICATION), None)
    if start is None:
        raise refusal("this is one part of an image, such as an .app-bin, and would not boot by itself.")
    application = data[start - profile.flash_offset :]
    if not _intact(application):
        raise refusal(damaged)
    if b"MicroPython" not in application:
        raise refusal(f"this is firmware for the {profile.chip}, but it is not MicroPython.")

    version = re.search(rb"MicroPython (v\d[\w.-]*)", application)
    declared_bytes = 1 << (20 + (data[3] >> 4))
    return Image(
        path,
        profile,
        version[1].decode() if version else "",
        max(declared_bytes, *(address + size for _, address, size in partitions)),
    )


def _kind_of_file(data: bytes) -> str:
    kinds = {b"UF2\n": "a UF2 file", b"\x7fELF": "an ELF file", b"PK": "a zip archive", b"<": "a web page"}
    known = (kind for start, kind in kinds.items() if data.lstrip().startswith(start))
    return next(known, "some other file" if data else "an empty file")


def _partitions(table: bytes) -> list[tuple[int, int, int]]:
    found = []
    for start in range(0, len(table) - _PARTITION.size + 1, _PARTITION.size):
        magic, kind, address, size = _PARTITION.unpack_from(table, start)
        if magic != b"\xaa\x50":
            break
        found.append((kind, address, size))
    return found


def _intact(program: bytes) -> bool:
    """Whether the program at the start of these bytes is all there and matches its own checks."""
    if program[:1] != _PROGRAM_MAGIC or len(program) < _HEADER_BYTES:
        return False
    end, checksum = _HEADER_BYTES, 0xEF
    for _ in range(program[1]):
        start = end + 8  # past the segment's address and length
        end = start + int.from_bytes(program[start - 4 : start], "little")
        checksum = reduce(xor, program[start:end], checksum)
    end += 16 - end % 16  # the checksum is the last byte of a 16-byte block
    if program[end - 1 : end] != bytes([checksum]):
        return False
    has_digest = program[_HEADER_BYTES - 1] == 1
    return not has_digest or program[end : end + 32] == hashlib.sha256(program[:end]).digest()
