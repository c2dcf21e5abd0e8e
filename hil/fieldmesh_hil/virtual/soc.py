"""A board's chip as the supervisor sees it: power, resets, the watchdog and the ROM loader.

Every reset, a soft one too, starts a new interpreter process. What a real chip would keep is handed to it.
"""

import json
import os
import threading
from collections.abc import Callable
from dataclasses import asdict
from enum import IntEnum
from typing import IO, Any

from fieldmesh_hil.virtual.cable import Cable
from fieldmesh_hil.virtual.families import Family
from fieldmesh_hil.virtual.guest import protocol
from fieldmesh_hil.virtual.hub import Alarm, Hub
from fieldmesh_hil.virtual.medium import Antenna, Medium
from fieldmesh_hil.virtual.ports import Port
from fieldmesh_hil.virtual.process import Process
from fieldmesh_hil.virtual.rom import RomLoader
from fieldmesh_hil.virtual.wire import Wire
from fieldmesh_hil.virtual.wiring import Wiring

FILESYSTEM_BYTES = 2 << 20  # the upper half of the flash
_UNPACED_BYTE_US = 5  # keeps a program that only prints from taking a whole processor
# Hosts set DTR and RTS one at a time. A capacitor on a real board keeps the chip in reset between the two;
# over RFC 2217 each takes 50 ms or more, so this one is slower to match.
_ENABLE_RISE_S = 1.0
# Ctrl-C is given this much of the board's own processor time, or four times as much on the wall clock.
_STUCK_S = 0.3
_STUCK_CHECK_S = 0.1
_GARBLE = b"\x00\xe0\xfe\x80\x1c\xff\x04>\x9c\xf8\r\n"


class Cause(IntEnum):
    """As machine.reset_cause() gives it."""

    POWER_ON = 1
    HARD = 2
    WATCHDOG = 3
    DEEP_SLEEP = 4
    SOFT = 5


_ROM_REASONS = {
    Cause.POWER_ON: "0x1 (POWERON_RESET)",
    Cause.HARD: "0xc (SW_CPU_RESET)",
    Cause.WATCHDOG: "0xc (SW_CPU_RESET)",
    Cause.DEEP_SLEEP: "0x5 (DEEPSLEEP_RESET)",
}


def _fresh_wifi(mac: bytes) -> dict[str, Any]:
    access_point = mac[:5] + bytes([(mac[5] + 1) % 256])
    options = {"ssid": f"ESP_{access_point[3:].hex().upper()}", "hidden": False, "security": 0, "key": ""}
    options |= {"max_clients": 4, "hostname": "mpy-esp32", "country": "XX"}
    options |= {"pm": 1, "txpower": 19.5, "reconnects": -1}
    macs = [mac.hex(), access_point.hex()]
    return {"active": [False, False], "macs": macs, "channel": 1, "protocol": 7, "options": options}


class Soc:
    def __init__(
        self,
        hub: Hub,
        medium: Medium,
        command: list[str],
        family: Family,
        mac: bytes,
        heap_kb: int,
        image: IO[bytes],
        port: type[Port],
    ) -> None:
        self.hub, self._medium, self._command = hub, medium, command
        self.family, self.mac, self._heap_kb, self.image = family, mac, heap_kb, image
        self.wiring = Wiring()
        self._index = len(medium.antennas)
        self._antenna = Antenna(self._hear)
        medium.antennas.append(self._antenna)
        self.cable = Cable(hub, self, port)
        self._wire = Wire()

        self.process: Process | None = None
        self.powered = False
        self.downloading = False
        self.rom: RomLoader | None = None
        self._rom_flash = bytearray()
        self._held_in_reset = self._rising = False
        self.settled = threading.Event()  # clear from a reset until the interpreter runs, or has failed to
        self.failure: str | None = None
        self._early_output = b""
        self.deaf_after_open_s: float | None = None
        self.resets = self.soft_resets = self.watchdog_resets = self.flash_writes = 0
        self.settings = {"clock_start_ms": 0, "clock_ppb": 0, "cut_at_write": 0, "send_jammed": False}
        self.settings["byte_us"] = _UNPACED_BYTE_US

        self._cause = Cause.POWER_ON
        self._kept: dict[str, Any] = {}
        self._wifi = _fresh_wifi(mac)
        self._raw = False
        self._interrupt_character = 3
        self._interrupt_position = 0
        self._watchdog_s = 0.0
        self._watchdog, self._wake, self._stuck = Alarm(hub), Alarm(hub), Alarm(hub)
        self._handlers: dict[str, Callable[..., object]] = {
            **self.wiring.handlers(),
            "started": self.settled.set,
            "keep": self._kept.__setitem__,
            "raw_mode": lambda raw: setattr(self, "_raw", raw),
            "interrupt_on": lambda character: setattr(self, "_interrupt_character", character),
            "watchdog": self._start_watchdog,
            "wifi": self._set_wifi,
            "espnow": self._set_espnow,
            "doze": lambda dozing: setattr(self._antenna, "awake", not dozing),
            "reset": lambda: self.reset(Cause.HARD),
            "soft_reset": self._soft_reset,
            "stuck": self._force_interrupt,
            "deep_sleep": self._deep_sleep,
            "bootloader": self.enter_loader,
            "power_cut": self.power_off,
        }

    def set(self, name: str, value: int) -> None:
        self.settings[name] = value
        if self.process:
            self.process.tell(protocol.SETTING, json.dumps([name, value]).encode())

    def set_baud(self, baud: int | None) -> None:
        self.cable.baud = baud
        self.set("byte_us", round(10e6 / baud) if baud else _UNPACED_BYTE_US)

    def catch_up(self) -> None:
        """Act on all that the board has said so far."""
        if self.process:
            self.process.read()

    # Power and resets

    def power_on(self) -> None:
        if not self.powered:
            self.powered = True
            self.wiring.power_up()
            self.reset(Cause.POWER_ON)

    def power_off(self) -> None:
        self._halt()
        self.powered = False
        self.settings["cut_at_write"] = 0

    def reset(self, cause: Cause, deaf_s: float = 0.0) -> None:
        self._halt()
        if not self.powered or self._held_in_reset:
            return
        self.resets += 1
        self._cause = cause
        if cause == Cause.POWER_ON:
            self._kept.clear()
        self._kept.pop("boot_us", None)
        self.settled.clear()
        if deaf_s:
            self._wake.set(deaf_s, self._start_noisily)
            self.cable.send(_GARBLE)
        else:
            self._start()
        self._announce(cause, "0x13 (SPI_FAST_FLASH_BOOT)", "mode:DIO, clock div:2\r\nentry 0x400805a8")

    def enter_loader(self) -> None:
        self._halt()
        if not self.powered:
            return
        self.resets += 1
        if not self._rom_flash:
            self._rom_flash = bytearray(b"\xff" * 2 * FILESYSTEM_BYTES)
        self._rom_flash[FILESYSTEM_BYTES:] = self.read_image()
        self.rom = RomLoader(self.family.name, self.mac, self._rom_flash)
        self.downloading = True
        self._announce(
            Cause.POWER_ON, "0x3 (DOWNLOAD_BOOT(UART0/UART1/SDIO_REI_REO_V2))", "waiting for download"
        )

    def read_image(self) -> bytes:
        return os.pread(self.image.fileno(), FILESYSTEM_BYTES, 0)

    def write_image(self, content: bytes) -> None:
        os.pwrite(self.image.fileno(), content, 0)

    def close(self) -> None:
        self.power_off()
        self.cable.close()
        self._wire.close()

    def _announce(self, cause: Cause, mode: str, rest: str) -> None:
        text = f"{self.family.rom_banner}\r\n\r\nrst:{_ROM_REASONS[cause]},boot:{mode}\r\n{rest}\r\n"
        self.cable.send(text.encode())

    def _end_process(self) -> None:
        self._stuck.clear()
        if self.process:
            self.process.kill()
            self.process = None
        self._set_espnow(False, {})
        self._antenna.awake = True
        self._interrupt_character = 3

    def _halt(self) -> None:
        self._end_process()
        self._watchdog.clear()
        self._wake.clear()
        self._wire.discard(self._wire.written)
        self._set_wifi(_fresh_wifi(self.mac))
        self.wiring.driven.clear()
        self._raw = self._rising = False
        if self.downloading:
            self.downloading = False
            self.write_image(bytes(self._rom_flash[FILESYSTEM_BYTES:]))
        self.settled.set()

    def _start(self, unread: str = "", interrupted: bool = False) -> None:
        settings = {
            **self.settings,
            "chip": asdict(self.family),
            "mac": self.mac.hex(),
            "wire_fd": self._wire.board_end,
            "flash_fd": self.image.fileno(),
            "flash_writes": self.flash_writes,
            "reset_cause": self._cause,
            "kept": self._kept,
            "wifi": self._wifi,
            "raw": self._raw,
            "unread": unread,
            "interrupted": interrupted,
        }
        self.settled.clear()
        self.failure, self._early_output = None, b""
        try:
            self.process = Process(
                self.hub, self._command, self._heap_kb, settings, self._on_message, self._died
            )
        except OSError as error:
            self.failure = str(error)
            self.power_off()

    def _start_noisily(self) -> None:
        self._start()
        self.cable.send(_GARBLE)

    def _died(self) -> None:
        if self.settled.is_set():
            self.cable.send(b"Guru Meditation Error: Core  0 panic'ed. Rebooting...\r\n")
            self.reset(Cause.HARD)
        else:
            self.failure = self._early_output.decode(errors="replace").strip() or "it ended without a word"
            self.power_off()

    def _soft_reset(self, unread: str) -> None:
        self._end_process()
        self.soft_resets += 1
        self._cause = Cause.SOFT
        self._start(unread)

    def _deep_sleep(self, duration_ms: int | None) -> None:
        self._halt()
        if duration_ms:
            self._wake.set(duration_ms / 1000, lambda: self.reset(Cause.DEEP_SLEEP))

    def _start_watchdog(self, timeout_ms: int) -> None:
        self._watchdog_s = timeout_ms / 1000 * (1 + 1 / protocol.FEEDS_PER_PERIOD)
        self._watchdog.set(self._watchdog_s, self._watchdog_expired)

    def _watchdog_expired(self) -> None:
        resets = self.resets
        self.catch_up()  # a feed may be waiting, if this thread was kept from running
        if self.process and self.resets == resets and not self._watchdog.pending:
            self.watchdog_resets += 1
            self.cable.send(b"E task_wdt: Task watchdog got triggered.\r\nE task_wdt: Aborting.\r\n")
            self.reset(Cause.WATCHDOG)

    # From the cable

    def port_opened(self) -> None:
        if self.deaf_after_open_s is not None:
            self.reset(Cause.POWER_ON, self.deaf_after_open_s)

    def set_lines(self, dtr: bool, rts: bool) -> None:
        """The auto-reset circuit: RTS alone pulls the enable pin low, and DTR alone the boot pin."""
        if rts and not dtr:
            self._halt()
            self._held_in_reset = True
        elif self._held_in_reset or self._rising:
            self._held_in_reset = False
            if dtr and rts:
                self._rising = True
                self._wake.set(_ENABLE_RISE_S, lambda: self.reset(Cause.POWER_ON))
            elif dtr:
                self.enter_loader()
            else:
                self.reset(Cause.POWER_ON)

    def receive(self, data: bytes) -> int:
        if self.downloading and self.rom:
            self.cable.send(self.rom.feed(data))
        elif self.process:
            count = self._wire.write(data)
            if self._interrupt_character >= 0 and self._interrupt_character in data[:count]:
                self._expect_interrupt(self._wire.written - count + data.index(self._interrupt_character) + 1)
            return count
        return len(data)

    def _expect_interrupt(self, position: int) -> None:
        """A loop that calls nothing never sees Ctrl-C. Replace its process with one at the prompt."""
        process = self.process
        if process is None or (self._stuck.pending and self._wire.taken() < self._interrupt_position):
            return
        self._interrupt_position = position
        since: float | None = None

        def look() -> None:
            nonlocal since
            if self._wire.taken() >= position or self._interrupt_character < 0:
                return
            used_s = process.cpu_s()
            now = self.hub.loop.time() / 4 if used_s is None else used_s
            if since is None or not self.settled.is_set():
                since = now
            if now - since < _STUCK_S:
                self._stuck.set(_STUCK_CHECK_S, look)
                return
            self._wire.discard(position)
            self._force_interrupt()

        self._stuck.set(_STUCK_CHECK_S, look)

    def _force_interrupt(self, unread: str = "") -> None:
        self._end_process()
        self._start(unread, interrupted=True)

    # From the process

    def _on_message(self, kind: int, body: bytes) -> None:
        process = self.process
        assert process is not None
        if kind == protocol.FRAME:
            acknowledged = self._medium.transmit(self._index, body)
            if acknowledged is not None:
                process.tell(protocol.ACKNOWLEDGED, bytes([acknowledged]))
        elif kind == protocol.TEXT:
            if not self.settled.is_set():
                self._early_output += body
            self.cable.send(body.replace(b"\n", b"\r\n"))
        elif kind == protocol.BINARY:
            self.cable.send(body)
        elif kind == protocol.FEED:
            self._watchdog.set(self._watchdog_s, self._watchdog_expired)
        elif kind == protocol.FLASH_WRITE:
            self.flash_writes += 1
        else:
            name, *arguments = json.loads(body)
            reply = self._handlers[name](*arguments)
            if kind == protocol.REQUEST:
                process.tell(protocol.REPLY, json.dumps(reply).encode())

    def _set_wifi(self, wifi: dict[str, Any]) -> None:
        self._wifi = wifi
        self._antenna.tune(wifi)

    def _set_espnow(self, listening: bool, keys: dict[str, str]) -> None:
        if self._antenna.listening and not listening:
            self.settings["send_jammed"] = False
        self._antenna.listening, self._antenna.keys = listening, keys

    def _hear(self, frame: bytes) -> None:
        if self.process:
            self.process.deliver(frame)
