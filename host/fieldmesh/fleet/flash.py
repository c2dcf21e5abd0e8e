"""Writes MicroPython to boards through esptool, which is run as a program because of its licence."""

import contextlib
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet.image import Image, where_to_get
from fieldmesh.fleet.link import NO_SUCH_PORT, NOT_A_PORT, PORT_BUSY, PORT_FORBIDDEN, device_of, on_each
from fieldmesh.project.profiles import shipped_profiles

DEFAULT_BAUD = 460_800

_INSTALL = "Install it with: pip install --upgrade 'esptool>=5'"

# What esptool or the system says, and what the user should make of it. The first match counts.
_CAUSES = (
    (r"invalid choice: 'no-reset'", f"flashing needs esptool 5 or later. {_INSTALL}"),
    (r"exclusively lock|Resource busy|resource busy|Access is denied", PORT_BUSY),
    (r"Permission denied|is not readable", PORT_FORBIDDEN),
    (r"Could not configure port", NOT_A_PORT),
    (r"Could not open|does not exist", NO_SUCH_PORT),
    (
        r"Failed to connect",
        "no ESP32 loader answers. Hold the board's BOOT button, tap RESET (or EN), let go of BOOT, and try "
        "again. A board with native USB may then appear under another port name.",
    ),
)


@dataclass(frozen=True)
class FoundChip:
    """What a chip's loader tells of it."""

    port: str
    chip: str
    mac: str
    flash_bytes: int | None  # None for a flash chip that esptool does not know


@dataclass(frozen=True)
class FlashReport:
    written: list[FoundChip]
    failed: dict[str, str]  # by port, a message that names it
    declined: bool


def flash_boards(
    image: Image,
    ports: Sequence[str],
    confirm: Callable[[list[FoundChip], dict[str, str]], bool],
    baud: int = DEFAULT_BAUD,
    progress: Callable[[str, float], None] = lambda port, fraction: None,
) -> FlashReport:
    """Erase the boards that suit `image` and write it, all at once. A port that fails holds up no other.

    Nothing is erased until `confirm`, given those boards and the other ports' messages, returns True.
    """
    esptool = _find_esptool()
    # Two names for one device would fight over it.
    by_device = {device_of(port): port for port in ports}
    found, failed = on_each({port: partial(_inspect, esptool, port, image) for port in by_device.values()})
    suited = list(found.values())
    if not suited:
        return FlashReport([], failed, declined=False)
    agreed = False
    try:
        agreed = confirm(suited, dict(failed))
    finally:
        if not agreed:
            on_each({board.port: partial(_release, esptool, board.port) for board in suited})
    if not agreed:
        return FlashReport([], failed, declined=True)
    written, broken = on_each(
        {b.port: partial(_write, esptool, b, image, baud, partial(progress, b.port)) for b in suited}
    )
    return FlashReport(list(written.values()), failed | broken, declined=False)


def _find_esptool() -> list[str]:
    if importlib.util.find_spec("esptool"):
        return [sys.executable, "-P", "-m", "esptool"]
    if program := shutil.which("esptool"):
        return [program]
    raise FieldmeshError(f"Flashing needs esptool, which is not installed. {_INSTALL}")


def _run(
    esptool: list[str],
    port: str,
    arguments: Sequence[str],
    progress: Callable[[float], None] = lambda fraction: None,
) -> str:
    """esptool's output. It has a timeout of its own on every exchange."""
    # Four attempts go through each of its ways to reset a board once.
    command = [*esptool, f"--port={port}", "--connect-attempts=4", *arguments]
    plain = {"NO_COLOR": "1", "TERM": "dumb", "COLUMNS": "500", "PYTHONIOENCODING": "utf-8"}
    lines = []
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        env={**os.environ, **plain, "PYTHONUNBUFFERED": "1"},
    ) as process:
        for line in process.stdout or ():
            if percent := re.match(r"Writing at .* ([\d.]+) ?%", line):
                progress(float(percent[1]) / 100)
            else:
                lines.append(line)
    output = "".join(lines)
    if process.returncode:
        raise FieldmeshError(_explain(output))
    return output


def _explain(output: str) -> str:
    for pattern, cause in _CAUSES:
        if re.search(pattern, output):
            return cause
    said = re.search(r"(?:error occurred|ERROR): (?!.*error occurred)(.+)", output)
    last_line = output.strip().rpartition("\n")[2]
    return f"esptool says: {(said[1] if said else last_line).strip().rstrip('.')}."


def _inspect(esptool: list[str], port: str, image: Image) -> FoundChip:
    # The chip stays in its loader, since the user may have had to put it there by hand.
    output = _run(esptool, port, ["--chip=auto", "--no-stub", "--after=no-reset", "flash-id"])
    chip = re.search(r"Connected to (\S+)", output)
    mac = re.search(r"MAC: +((?:\w\w:){5}\w\w)\s", output)  # six bytes; some chips also print eight
    size = re.search(r"flash size: (\d+)([KM])B", output)
    if not chip or not mac:
        raise FieldmeshError(f"esptool did not say which chip this is. {_INSTALL}")
    flash_bytes = int(size[1]) << {"K": 10, "M": 20}[size[2]] if size else None
    board = FoundChip(port, chip[1].lower().replace("-", ""), mac[1], flash_bytes)
    if misfit := _misfit(board, image):
        _release(esptool, port)
        raise FieldmeshError(misfit)
    return board


def _misfit(board: FoundChip, image: Image) -> str:
    if board.chip != image.profile.chip:
        profiles = [profile for profile in shipped_profiles() if profile.chip == board.chip]
        remedy = where_to_get(profiles) if profiles else "Fieldmesh ships no profile for that chip."
        return (
            f"this is an {board.chip}, but {image.path.name} is for the {image.profile.chip}. "
            f"Nothing was erased. {remedy}"
        )
    if board.flash_bytes is not None and board.flash_bytes < image.flash_bytes:
        return (
            f"this board has {board.flash_bytes / 2**20:g} MB of flash, but {image.path.name} needs "
            f"{image.flash_bytes / 2**20:g} MB. Nothing was erased. Look for a smaller variant at "
            f"{image.profile.download_page}"
        )
    return ""


def _release(esptool: list[str], port: str) -> None:
    """Let a board that will not be written go back to its own program."""
    with contextlib.suppress(FieldmeshError):
        _run(esptool, port, ["--no-stub", "--before=no-reset", "--after=hard-reset", "read-mac"])


def _write(
    esptool: list[str], board: FoundChip, image: Image, baud: int, progress: Callable[[float], None]
) -> FoundChip:
    # Naming the chip makes esptool refuse a board that was exchanged while the user was being asked.
    options = [f"--chip={board.chip}", f"--baud={baud}", "--after=hard-reset"]
    # Whatever earlier firmware left where the filesystem goes would stop MicroPython from starting.
    write = ["write-flash", "--erase-all", hex(image.profile.flash_offset), str(image.path.resolve())]
    try:
        _run(esptool, board.port, [*options, *write], progress)
    except FieldmeshError as error:
        raise FieldmeshError(
            f"{error} The board may be left without firmware, which does it no harm: "
            "flash it again, with another cable or --baud 115200."
        ) from error
    return board
