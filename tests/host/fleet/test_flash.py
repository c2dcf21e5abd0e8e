"""The real esptool, run as a program, against modelled ROM loaders. The images are generated."""

import contextlib
import hashlib
import importlib.util
import os
import random
import select
import shutil
import struct
import subprocess
import threading
from functools import reduce
from operator import xor

import pytest
import serial
import typer
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet.flash import flash_boards
from fieldmesh.fleet.image import read_image
from fieldmesh.project.profiles import shipped_profiles
from fieldmesh_cli.flash import flash
from fieldmesh_hil.virtual import VirtualBoards
from fieldmesh_hil.virtual.rom import RomLoader

tty = pytest.importorskip("tty", reason="needs pseudo-terminals")

# The chip id in an image's header, and where the chip looks for its bootloader.
CHIPS = {
    "esp32": (0, 0x1000),
    "esp32s2": (2, 0x1000),
    "esp32s3": (9, 0),
    "esp32c3": (5, 0),
    "esp32c6": (13, 0),
}
MAC = bytes.fromhex("240ac4c0db01")  # with both bytes that SLIP must escape
OLD = b"\x5a"
SYNC = b"\xc0\x00\x08\x24\x00" + bytes(4) + b"\x07\x07\x12\x20" + 32 * b"\x55" + b"\xc0"


def esp_program(chip, text):
    text += random.Random(1).randbytes(4000 - len(text))
    header = struct.pack(
        "<BBBBIB3xHBHH4xB", 0xE9, 1, 2, 0x20, 0x40080000, 0xEE, CHIPS[chip][0], 0, 0, 0xFFFF, 1
    )
    body = header + struct.pack("<II", 0x40080000, len(text)) + text
    body += bytes(15 - len(body) % 16) + bytes([reduce(xor, text, 0xEF)])
    return body + hashlib.sha256(body).digest()


def image_bytes(chip, banner=b"MicroPython v1.28.0 on 2026-04-06\0"):
    partitions = [(1, 2, 0x9000, 0x6000, b"nvs"), (0, 0, 0x10000, 0x1F0000, b"factory")]
    table = b"".join(struct.pack("<2sBBII16s4x", b"\xaa\x50", *entry) for entry in partitions)
    bootloader = esp_program(chip, b"").ljust(0x8000 - CHIPS[chip][1], b"\xff")
    return bootloader + table.ljust(0x8000, b"\xff") + esp_program(chip, banner)


def flashed(chip):
    return (b"\xff" * CHIPS[chip][1] + image_bytes(chip)).ljust(4 << 20, b"\xff")


def loader(chip, size=4 << 20):
    return RomLoader(chip, MAC, bytearray(OLD * size))


def untouched(rom):
    return rom.flash.count(OLD) == len(rom.flash)


@pytest.fixture
def image(tmp_path):
    def write(content):
        (tmp_path / "firmware.bin").write_bytes(content)
        return tmp_path / "firmware.bin"

    return write


@pytest.fixture
def patience(tmp_path, monkeypatch, program):
    """Sets how long esptool waits for an answer to its greeting; by default, enough for a busy machine."""
    program("esptool")
    monkeypatch.setenv("ESPTOOL_CFGFILE", str(tmp_path / "esptool.cfg"))

    def wait(seconds):
        (tmp_path / "esptool.cfg").write_text(f"[esptool]\nsync_timeout = {seconds}\ntimeout = 30\n")

    wait(10)
    return wait


@pytest.fixture
def attach(patience):
    """attach(feed) is the name of a serial port whose far end answers with feed(bytes)."""
    with contextlib.ExitStack() as stack:

        def serve(feed):
            far, near = os.openpty()
            woken, wake = os.pipe()
            tty.setraw(near)

            def answer():
                while woken not in select.select([far, woken], [], [])[0]:
                    os.write(far, feed(os.read(far, 65536)))

            thread = threading.Thread(target=answer, daemon=True)
            thread.start()
            for descriptor in far, near, woken, wake:
                stack.callback(os.close, descriptor)
            stack.callback(thread.join)
            stack.callback(os.write, wake, b"!")
            return os.ttyname(near)

        yield serve


def command(*arguments, typed=""):
    app = typer.Typer()
    app.command()(flash)
    return CliRunner().invoke(app, list(map(str, arguments)), input=typed)


@pytest.mark.parametrize("chip", CHIPS)
def test_each_chip_is_erased_and_written_at_its_offset(attach, image, chip):
    rom, fractions = loader(chip), []
    outcome = flash_boards(
        read_image(image(image_bytes(chip)), shipped_profiles()),
        [attach(rom.feed)],
        confirm=lambda boards, failed: untouched(rom),
        progress=lambda port, fraction: fractions.append(fraction),
    )
    assert outcome.failed == {}
    assert [(board.chip, board.mac) for board in outcome.written] == [(chip, "24:0a:c4:c0:db:01")]
    assert rom.flash == flashed(chip)
    assert fractions[-1] == 1


@pytest.mark.usefixtures("patience")
def test_a_virtual_board_starts_blank_after_flashing(image, program):
    program("micropython")
    with VirtualBoards(1, chip="esp32c3") as boards:
        board = boards[0]

        def mpremote(code):
            arguments = [program("mpremote"), "connect", board.port, "exec", code]
            return subprocess.check_output(arguments, text=True, timeout=120)

        assert "old.txt" in mpremote("import os; open('old.txt', 'w').close(); print(os.listdir())")
        board.enter_bootloader()
        result = command(image(image_bytes("esp32c3")), "--port", board.port, "--yes")
        assert result.exit_code == 0, result.output
        assert board.mac.hex(":") in result.output
        assert board.rom.flash == flashed("esp32c3")
        board.reset()
        assert "old.txt" not in mpremote("import os; print(os.listdir())")


def test_bad_ports_are_explained_and_the_good_one_is_flashed(attach, image, tmp_path):
    good, other, small = loader("esp32c3"), loader("esp32s3"), loader("esp32c3", 2 << 20)
    busy = attach(loader("esp32c3").feed)
    expected = {
        attach(other.feed): "this is an esp32s3, but firmware.bin is for the esp32c3. Nothing was erased.",
        attach(small.feed): "this board has 2 MB of flash, but firmware.bin needs 4 MB.",
        busy: "the port is busy.",
        str(tmp_path / "ttyUSB9"): "there is no such port.",
    }
    port = attach(good.feed)
    (tmp_path / "alias").symlink_to(port)
    with serial.Serial(busy, exclusive=True):
        ports = [f"--port={name}" for name in (*expected, tmp_path / "alias", port)]
        result = command(image(image_bytes("esp32c3")), *ports, typed="y\n")
    for name, message in expected.items():
        assert result.output.count(f"{name}: {message}") == 1
    assert "download/ESP32_GENERIC_S3" in result.output
    assert f"{port}: MicroPython v1.28.0 written and verified." in result.output
    assert str(result.exception) == f"Not flashed: {', '.join(expected)}."
    assert good.flash == flashed("esp32c3")
    assert untouched(other) and untouched(small)


def test_a_silent_port(attach, image, patience):
    patience(0.01)
    port = attach(lambda data: b"")
    result = command(image(image_bytes("esp32")), "--port", port, "--yes")
    assert f"{port}: no ESP32 loader answers. Hold the board's BOOT button" in result.output
    assert result.exit_code


def test_a_forbidden_port(attach, image):
    port = attach(loader("esp32").feed)
    os.chmod(port, 0)
    if os.access(port, os.R_OK):
        pytest.skip("this user may open any port")
    result = command(image(image_bytes("esp32")), "--port", port, "--yes")
    assert f"{port}: you may not use this port" in result.output


def test_nothing_is_erased_without_an_answer(attach, image):
    rom = loader("esp32c6")
    result = command(image(image_bytes("esp32c6")), "--port", attach(rom.feed))
    assert "Erase this board" in result.output
    assert "add --yes" in str(result.exception)
    assert untouched(rom)


def test_a_bad_flash_cell_fails_the_verification(attach, image):
    rom = loader("esp32c3")

    def feed(data):
        rom.flash[0x10100] = 0
        return rom.feed(data)

    result = command(image(image_bytes("esp32c3")), "--port", attach(feed), "--yes")
    assert "MD5" in result.output and "flash it again" in result.output
    assert "verified" not in result.output
    assert result.exit_code


@pytest.mark.parametrize(("chip", "how"), [("esp32", "--no-compress"), ("esp32s3", "--compress")])
def test_the_rom_alone_writes_and_erases_only_what_it_must(attach, image, program, chip, how):
    rom, data = loader(chip), random.Random(2).randbytes(5000)
    arguments = ["--port", attach(rom.feed), "--no-stub", "write-flash", how, "0x20000", image(data)]
    done = subprocess.run([program("esptool"), *arguments], capture_output=True, text=True, timeout=120)
    assert "Hash of data verified" in done.stdout, done.stdout + done.stderr
    assert rom.flash == (OLD * 0x20000 + data.ljust(0x2000, b"\xff")).ljust(4 << 20, OLD)


def test_the_rom_refuses_a_block_with_a_wrong_checksum():
    rom = loader("esp32", 8192)
    rom.feed(SYNC + b"\xc0" + struct.pack("<BBHI4I", 0, 2, 16, 0, 4, 1, 4, 0) + b"\xc0")
    for checksum, status, content in (0xEE, b"\x01\x07", b"\xff" * 4), (0xEF, b"\x00\x00", b"abab"):
        block = b"\xc0" + struct.pack("<BBHI4I", 0, 3, 20, checksum, 4, 0, 0, 0) + b"abab\xc0"
        assert b"".join(rom.feed(bytes([byte])) for byte in block)[9:11] == status
        assert rom.flash[:4] == content


@given(st.lists(st.tuples(st.integers(0, 0x14), st.binary(max_size=24))), st.binary())
def test_the_rom_outlives_nonsense(requests, noise):
    rom = loader("esp32c3", 8192)
    rom.feed(SYNC)
    for code, arguments in requests:
        rom.feed(b"\xc0" + struct.pack("<BBHI", 0, code, len(arguments), 0xEF) + arguments + b"\xc0")
    rom.feed(noise + b"\xc0")
    assert rom.feed(SYNC).count(b"\xc0\x01\x08") == 8
    assert len(rom.flash) == 8192


WHOLE = image_bytes("esp32s3")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "an empty file"),
        (b"\n<!DOCTYPE html>", "a web page"),
        (b"UF2\n" + bytes(508), "a UF2 file"),
        (WHOLE[:-1], "cut short or damaged"),
        (WHOLE[:100], "cut short or damaged"),
        (WHOLE[:-100] + b"oops" + WHOLE[-96:], "cut short or damaged"),
        (WHOLE[0x10000:], "would not boot by itself"),
        (image_bytes("esp32s3", b"Arduino"), "not MicroPython"),
        (WHOLE[:12] + b"\x17" + WHOLE[13:], r"another chip \(id 23\)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_refused_with_the_place_to_get_one(image, content, message):
    with pytest.raises(FieldmeshError, match=rf"(?s)firmware\.bin: .*{message}.*ESP32_GENERIC_S3"):
        read_image(image(content), shipped_profiles())


def test_the_generated_image_is_one_that_esptool_finds_valid(image, program):
    arguments = [program("esptool"), "image-info", image(WHOLE)]
    output = subprocess.run(arguments, capture_output=True, text=True, timeout=120).stdout
    assert "ESP32-S3" in output
    assert output.count("(valid)") == 2  # checksum and digest


def test_no_image_gives_the_download_pages():
    asked, attempted = command(), command("--port", "absent")
    assert asked.exit_code == 0
    for text in (asked.output, str(attempted.exception)):
        assert text.count("https://micropython.org/download/ESP32_GENERIC") == 5


def test_missing_esptool(image, monkeypatch):
    checked = read_image(image(WHOLE), shipped_profiles())
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(shutil, "which", lambda name: None)
    with pytest.raises(FieldmeshError, match=r"not installed.*pip install"):
        flash_boards(checked, ["COM3"], lambda boards, failed: True)
