"""A serial port, opened and closed without resetting the board behind it."""

import contextlib
import errno
import os
import select
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self, TypeVar

import serial
from serial.tools import list_ports

from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet.diagnosis import diagnose

BAUD = 115_200
_STEP_S = 0.05
_LONGEST_LINE = 4096
_KEPT_BYTES = 16_384  # of what a board prints: room for a panic with its dump of the stack

_ESPRESSIF = 0x303A
_BRIDGES = {0x10C4: "CP210x", 0x1A86: "CH34x", 0x0403: "FTDI"}
_SERIAL_JTAG = 0x1001

PORT_BUSY = (
    "the port is busy. Close whatever holds it, such as a serial monitor, mpremote or fieldmesh collect."
)
PORT_FORBIDDEN = (
    "you may not use this port. On Linux, join the group that owns it "
    "(sudo usermod -aG dialout $USER, or uucp on Arch) and log in again."
)
NOT_A_PORT = "this is not a serial port. `fieldmesh scan` lists the ports."
NO_SUCH_PORT = (
    "there is no such port. Plug the board in with a cable that carries data; "
    "`fieldmesh scan` lists the ports."
)

_Result = TypeVar("_Result")


class BoardError(FieldmeshError):
    """Trouble with one port or board. The message starts with the port."""

    def __init__(self, port: str, text: str) -> None:
        super().__init__(f"{port}: {text}")


class PortLost(BoardError):
    """The port has gone."""


class NoAnswer(BoardError):
    """The port is there, but what was expected did not come."""


@dataclass(frozen=True)
class UsbPort:
    name: str
    vendor: int
    product: int
    description: str

    @property
    def likely(self) -> bool:
        """Whether ESP32 boards have this kind of port. Other devices are not spoken to unasked."""
        return self.vendor == _ESPRESSIF or self.vendor in _BRIDGES

    @property
    def resets(self) -> bool:
        """Whether DTR and RTS drive the reset circuit. Otherwise the board prints only while DTR is set."""
        return self.vendor in _BRIDGES or (self.vendor, self.product) == (_ESPRESSIF, _SERIAL_JTAG)


def usb_ports() -> list[UsbPort]:
    found = sorted(list_ports.comports())
    return [UsbPort(port.device, port.vid, port.pid or 0, port.description) for port in found if port.vid]


def device_of(port: str) -> str:
    """The same for all names of one port."""
    return os.path.realpath(port) if os.path.exists(port) else port


def distinct(ports: Iterable[str]) -> list[str]:
    first: dict[str, str] = {}
    for port in ports:
        first.setdefault(device_of(port), port)
    return list(first.values())


def on_each(
    jobs: Mapping[str, Callable[[], _Result]], interrupted: Callable[[], None] = lambda: None
) -> tuple[dict[str, _Result], dict[str, str]]:
    """Runs one job a port, all at once. Returns the results and the messages of those that failed."""
    results, failed = {}, {}
    with ThreadPoolExecutor(max(1, len(jobs))) as pool:
        try:
            for port, future in [(port, pool.submit(job)) for port, job in jobs.items()]:
                try:
                    results[port] = future.result()
                except FieldmeshError as error:
                    failed[port] = str(error) if isinstance(error, BoardError) else f"{port}: {error}"
        except KeyboardInterrupt:
            interrupted()
            raise
    return results, failed


def _explain(error: Exception) -> str:
    code, text = getattr(error, "errno", None), str(error)
    if code in (errno.EBUSY, errno.EAGAIN) or "Access is denied" in text:
        return PORT_BUSY
    if code in (errno.EACCES, errno.EPERM):
        return PORT_FORBIDDEN
    if code == errno.EISDIR or "Could not configure port" in text:
        return NOT_A_PORT
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO) or "FileNotFoundError" in text:
        return NO_SUCH_PORT
    cause = text.rpartition(": ")[2].rstrip(".")
    return f"the port cannot be opened ({cause}). Check its name; `fieldmesh scan` lists the ports."


class Link:
    """One thread at a time may use it; any may `abandon` it."""

    def __init__(self, port: str) -> None:
        self.port = port
        self.received = 0  # bytes
        self.crash: str | None = None  # why the board last restarted between two answers, if it said
        self._printed = bytearray()  # since its last answer
        self._buffer = bytearray()
        self._abandoned = False
        usb = next((usb for usb in usb_ports() if device_of(usb.name) == device_of(port)), None)
        resets = usb is None or usb.resets
        # Where the port can be waited on, reads need not block, and take all that has come at once.
        self._selectable = port.startswith("socket://") or (os.name == "posix" and "://" not in port)
        try:
            self._serial = line = serial.serial_for_url(port, BAUD, do_not_open=True, exclusive=True)
            line.timeout = 0 if self._selectable else _STEP_S
            if not port.startswith("rfc2217://"):
                line.write_timeout = 10
            # RTS without DTR holds a board in reset. Unix raises both on opening, so RTS must fall first.
            # With both down from then on, not even a killed process can lower them in the wrong order.
            line.rts = False
            line.dtr = not (resets and os.name == "nt" and "://" not in port)
            line.open()
        except (OSError, ValueError) as error:
            raise BoardError(port, _explain(error)) from error
        if resets:
            with contextlib.suppress(OSError):  # a pseudo-terminal has no such lines
                line.dtr = False

    def close(self) -> None:
        if sys.platform != "win32" and "://" not in self.port:
            import fcntl

            # A process that another thread is just starting shares the lock, and would keep it.
            with contextlib.suppress(OSError):
                fcntl.flock(self._serial.fileno(), fcntl.LOCK_UN)
        with contextlib.suppress(OSError):
            self._serial.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def abandon(self, abandoned: bool = True) -> None:
        """Makes whoever waits on this link give up."""
        self._abandoned = abandoned

    def trouble(self) -> str | None:
        """Why the board does not answer, if what it has printed since its last answer tells."""
        return diagnose(bytes(self._printed))

    def answered(self) -> None:
        """Notes that the board is well at this moment."""
        if b"rst:0x" in self._printed and b"SLEEP" not in self._printed:
            self.crash = self.trouble() or self.crash
        self._printed.clear()

    def _lost(self) -> PortLost:
        if cause := self.trouble():  # a native USB port goes with every reset
            return PortLost(self.port, f"the port has gone, and by the board's last words, {cause}")
        if self.port.startswith("socket://") and not self.received:
            return PortLost(self.port, "the port is busy or has gone. Close whatever else holds it.")
        return PortLost(self.port, "the port has gone. Check the cable and the board's power, and try again.")

    def write(self, data: bytes) -> None:
        try:
            self._serial.write(data)
        except OSError as error:
            raise self._lost() from error

    def _fill(self, timeout_s: float) -> bool:
        if self._abandoned:
            raise PortLost(self.port, "stopped.")
        line = self._serial
        try:
            if self._selectable:
                ready = select.select([line], [], [], max(0.0, min(timeout_s, 0.2)))[0]
                data = line.read(4096) if ready else b""
            else:
                data = line.read(line.in_waiting or int(timeout_s > 0))
        except (OSError, ValueError) as error:
            raise self._lost() from error
        self._buffer += data
        self._printed += data
        del self._printed[:-_KEPT_BYTES]
        self.received += len(data)
        return bool(data)

    def _take(self, length: Callable[[], int], timeout_s: float) -> bytes | None:
        deadline = time.monotonic() + timeout_s
        late = False
        while not (count := length()):
            if late:
                return None
            # One more look after the deadline, in case it was this process that was kept waiting.
            late = time.monotonic() >= deadline
            self._fill(deadline - time.monotonic())
        data = bytes(self._buffer[:count])
        del self._buffer[:count]
        return data

    def read(self, count: int, timeout_s: float) -> bytes | None:
        """Exactly `count` bytes, or None."""
        return self._take(lambda: count if len(self._buffer) >= count else 0, timeout_s)

    def read_until(self, ending: bytes, timeout_s: float) -> bytes | None:
        """All up to the end of `ending`. If that does not come, None, and what did come stays."""
        return self._take(
            lambda: at + len(ending) if (at := self._buffer.find(ending)) >= 0 else 0, timeout_s
        )

    def read_line(self, timeout_s: float) -> bytes | None:
        line = self.read_until(b"\n", timeout_s)
        if line is None:
            del self._buffer[:-_LONGEST_LINE]
        return line

    @property
    def unread(self) -> bytes:
        return bytes(self._buffer)

    def discard(self) -> None:
        self._fill(0)
        self._buffer.clear()
