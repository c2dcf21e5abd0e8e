"""A board's chip as the supervisor sees it: its power and resets, and the parts that these act on.

Every reset, a soft one too, starts a new interpreter process. What a real chip would keep is handed to it.
"""

import json
from collections.abc import Callable
from dataclasses import asdict
from enum import IntEnum
from random import Random
from typing import IO, Any

from fieldmesh_hil.emulator.families import Family
from fieldmesh_hil.emulator.sleep_clock import SleepClock
from fieldmesh_hil.virtual.cable import Cable
from fieldmesh_hil.virtual.flash_chip import FlashChip
from fieldmesh_hil.virtual.guest import protocol
from fieldmesh_hil.virtual.hub import Alarm, Hub
from fieldmesh_hil.virtual.interpreter import Interpreter
from fieldmesh_hil.virtual.medium import Medium
from fieldmesh_hil.virtual.pins import DEEP, LIGHT, Pins
from fieldmesh_hil.virtual.ports import Port
from fieldmesh_hil.virtual.serial_input import SerialInput
from fieldmesh_hil.virtual.watchdog import Watchdog
from fieldmesh_hil.virtual.wifi import Wifi
from fieldmesh_hil.virtual.wiring import Wiring

_BITS_PER_BYTE = 10  # on the line, with a start and a stop bit
_UNPACED_BYTE_US = 5  # keeps a program that only prints from taking a whole processor
# Hosts set DTR and RTS one at a time. A capacitor on a real board keeps the chip in reset between the two;
# over RFC 2217 each takes 50 ms or more, so this one is slower to match.
_ENABLE_RISE_S = 1.0
_TIMER_WAKE = 4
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
        options: dict[str, int],
    ) -> None:
        self.hub, self.family, self.mac = hub, family, mac
        self.interpreter = Interpreter(hub, command, heap_kb)
        self.flash = FlashChip(image)
        self.wiring = Wiring()
        self.pins = Pins(family, self._pin_changed)
        self.watchdog = Watchdog(hub, self.interpreter.catch_up, self._watchdog_bit)
        self._wifi = Wifi(medium, mac, self.interpreter.deliver)
        self.cable = Cable(hub, self, port)
        self._input = SerialInput(hub, self.interpreter, self._force_interrupt)

        self.powered = False
        self.sleep_depth = 0  # LIGHT or DEEP, while asleep
        self.sleep_clock = SleepClock.drawn(Random(mac))
        self._asleep_since, self._sleep_rate = 0, 1.0
        self._woken: tuple[int, list[int]] = 0, []  # the wake reason, and its pins
        self.deaf_after_open_s: float | None = None
        self.resets = self.soft_resets = 0
        self._held_in_reset = self._rising = False
        self._cause = Cause.POWER_ON
        self._wake = Alarm(hub)  # for a start that is still to come

        # A test's settings for the process, and what the process asks to have kept across resets.
        self.settings = {"clock_start_ms": 0, "clock_ppb": 0, "cut_at_write": 0, "send_jammed": False}
        self.settings |= {"byte_us": _UNPACED_BYTE_US, "torn_reads": 0, **options}
        self._kept: dict[str, Any] = {}
        self._handlers: dict[str, Callable[..., object]] = {
            **self.wiring.handlers(),
            **self.pins.handlers(),
            **self.flash.handlers(),
            "started": self.interpreter.ready.set,
            "keep": self._kept.__setitem__,
            "raw_mode": self._input.set_raw,
            "interrupt_on": self._input.interrupt_on,
            "watchdog": self.watchdog.start,
            "wifi": self._wifi.configure,
            "espnow": self._set_espnow,
            "light_sleep": self._light_sleep,
            "reset": lambda: self.reset(Cause.HARD),
            "soft_reset": self._soft_reset,
            "stuck": self._force_interrupt,
            "deep_sleep": self._deep_sleep,
            "bootloader": self.enter_loader,
            "power_cut": self.power_off,
        }

    def set(self, name: str, value: int) -> None:
        self.settings[name] = value
        if self.interpreter.process:
            self.interpreter.process.tell(protocol.SETTING, json.dumps([name, value]).encode())

    def set_baud(self, baud: int | None) -> None:
        self.cable.baud = baud
        self.set("byte_us", round(_BITS_PER_BYTE * 1e6 / baud) if baud else _UNPACED_BYTE_US)

    def hear(self, source: bytes, payload: bytes, dbm: int) -> None:
        self._wifi.antenna.hear(source, payload, dbm, self.interpreter.now_us())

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
        self._halt(cause == Cause.DEEP_SLEEP)
        self.pins.forget_wakers()
        if cause != Cause.DEEP_SLEEP:
            self._woken = 0, []
        if not self.powered or self._held_in_reset:
            return
        self.resets += 1
        self._cause = cause
        if cause == Cause.POWER_ON:
            self._kept.clear()
        self._kept.pop("boot_us", None)
        self.interpreter.ready.clear()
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
        self.flash.begin_download(self.family.name, self.mac)
        self._announce(
            Cause.POWER_ON, "0x3 (DOWNLOAD_BOOT(UART0/UART1/SDIO_REI_REO_V2))", "waiting for download"
        )

    def close(self) -> None:
        self.power_off()
        self.cable.close()
        self._input.wire.close()

    def _announce(self, cause: Cause, mode: str, rest: str) -> None:
        text = f"{self.family.rom_banner}\r\n\r\nrst:{_ROM_REASONS[cause]},boot:{mode}\r\n{rest}\r\n"
        self.cable.send(text.encode())

    def _end_process(self) -> None:
        self._input.process_ended()
        self.interpreter.stop()
        self.settings["torn_reads"] = 0
        self._set_espnow(False, {})
        self._wifi.doze(False)
        self.pins.program_ended()
        self.sleep_depth = 0

    def _halt(self, deep_sleep: bool = False) -> None:
        self._end_process()
        self.watchdog.stop()
        self._wake.clear()
        self._input.reset()
        self._wifi.reset()
        self.pins.reset(deep_sleep)
        self._rising = False
        self.flash.end_download()
        self.interpreter.ready.set()

    def _start(self, unread: str = "", interrupted: bool = False) -> None:
        settings = {
            **self.settings,
            "chip": asdict(self.family),
            "mac": self.mac.hex(),
            "wire_fd": self._input.wire.board_end,
            "flash_fd": self.flash.image.fileno(),
            "flash_writes": self.flash.writes,
            "reset_cause": self._cause,
            "woken": self._woken,
            "kept": self._kept,
            "wifi": self._wifi.settings,
            "raw": self._input.raw,
            "unread": unread,
            "interrupted": interrupted,
        }
        if not self.interpreter.start(settings, self._on_message, self._died):
            self.power_off()

    def _start_noisily(self) -> None:
        self._start()
        self.cable.send(_GARBLE)

    def _died(self) -> None:
        if self.interpreter.ready.is_set():
            self.cable.send(b"Guru Meditation Error: Core  0 panic'ed. Rebooting...\r\n")
            self.reset(Cause.HARD)
        else:
            self.interpreter.died_while_starting()
            self.power_off()

    def _soft_reset(self, unread: str) -> None:
        self._end_process()
        self.soft_resets += 1
        self._cause = Cause.SOFT
        self._start(unread)

    def _deep_sleep(self, duration_us: int) -> None:
        self._halt(deep_sleep=True)
        self._sleep(DEEP, duration_us)

    def _light_sleep(self, duration_us: int) -> None:
        self._wifi.doze(True)
        self.watchdog.pause(True)
        self._sleep(LIGHT, duration_us)

    def _sleep(self, depth: int, duration_us: int) -> None:
        self.sleep_depth, self._asleep_since = depth, self.interpreter.now_us()
        self._sleep_rate = self.sleep_clock.rate(self.wiring.weather["temperature"])
        if waking := self.pins.waking(depth):
            self._wake.set(0, lambda: self._wake_up(waking))
        elif duration_us > 0:
            self._wake.set(duration_us / 1e6 / self._sleep_rate, lambda: self._wake_up((_TIMER_WAKE, [])))

    def _wake_up(self, woken: tuple[int, list[int]]) -> None:
        depth, self.sleep_depth, self._woken = self.sleep_depth, 0, woken
        self._wake.clear()
        # The board's clocks go on by what the sleep clock has counted.
        gained_us = round((self.interpreter.now_us() - self._asleep_since) * (self._sleep_rate - 1))
        for origin in self._kept.keys() & {"boot_us", "calendar_us"} if depth else ():
            self._kept[origin] -= gained_us
        if depth == DEEP:
            self.reset(Cause.DEEP_SLEEP)
        elif depth and self.interpreter.process:
            self._wifi.doze(False)
            self.watchdog.pause(False)
            self.interpreter.process.tell(protocol.REPLY, json.dumps([woken, gained_us]).encode())

    def _pin_changed(self, gpio: int, level: int, watched: bool) -> None:
        if self.sleep_depth:
            if waking := self.pins.waking(self.sleep_depth):
                self._wake_up(waking)
        elif watched and self.interpreter.process:
            self.interpreter.process.tell(protocol.EDGE, json.dumps([gpio, level]).encode())

    def _watchdog_bit(self) -> None:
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
        if self.flash.downloading and self.flash.rom:
            self.cable.send(self.flash.rom.feed(data))
        elif self.interpreter.process and not self.sleep_depth:
            return self._input.write(data)
        return len(data)

    def _force_interrupt(self, unread: str = "") -> None:
        self._end_process()
        self._start(unread, interrupted=True)

    # From the process

    def _on_message(self, kind: int, body: bytes) -> None:
        process = self.interpreter.process
        assert process is not None
        if kind == protocol.FRAME:
            acknowledged = self._wifi.transmit(body)
            if acknowledged is not None:
                process.tell(protocol.ACKNOWLEDGED, bytes([acknowledged]))
        elif kind == protocol.TEXT:
            self.interpreter.printed(body)
            self.cable.send(body.replace(b"\n", b"\r\n"))
        elif kind == protocol.BINARY:
            self.cable.send(body)
        elif kind == protocol.FEED:
            self.watchdog.feed()
        elif kind == protocol.FLASH_WRITE:
            self.flash.writes += 1
            if body:
                self.flash.erases[int.from_bytes(body, "little")] += 1
        else:
            name, *arguments = json.loads(body)
            reply = self._handlers[name](*arguments)
            if kind == protocol.REQUEST and not self.sleep_depth:  # a sleep is answered when it ends
                process.tell(protocol.REPLY, json.dumps(reply).encode())

    def _set_espnow(self, listening: bool, keys: dict[str, str]) -> None:
        antenna = self._wifi.antenna
        if antenna.listening and not listening:
            self.settings["send_jammed"] = False
        antenna.listening, antenna.keys = listening, keys
