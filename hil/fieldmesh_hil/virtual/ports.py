"""What the host opens: a pseudo-terminal, a plain socket, or an RFC 2217 socket that carries DTR and RTS."""

import contextlib
import os
import socket
from abc import ABC, abstractmethod
from typing import Any, Protocol

from serial import rfc2217

from fieldmesh_hil.virtual.hub import Alarm, Hub

_BACKLOG_BYTES = 1 << 18  # output held for a host that has the port open and does not read
_PROBE_S = 0.02


class Device(Protocol):
    """The board's side of a port."""

    def opened(self) -> None: ...
    def closed(self) -> None: ...
    def received(self, data: bytes) -> None: ...
    def set_lines(self, dtr: bool, rts: bool) -> None: ...


class Port(ABC):
    """Output is dropped while no host has the port open, so a board never waits for one."""

    name: str

    def __init__(self, hub: Hub, device: Device) -> None:
        self._loop = hub.loop
        self._device = device
        self._descriptor: int | None = None  # set while a host has the port open
        self._backlog = bytearray()
        self._paused = False

    @abstractmethod
    def unplug(self) -> None:
        """Vanish. The name stays reserved until `release`, so that it cannot come to mean another device."""

    @abstractmethod
    def release(self) -> None: ...

    def write(self, data: bytes) -> None:
        if self._descriptor is None or len(self._backlog) > _BACKLOG_BYTES:
            return
        waiting = bool(self._backlog)
        self._backlog += data
        if not waiting and not self._flush():
            self._loop.add_writer(self._descriptor, self._resume_output)

    def pause(self, paused: bool) -> None:
        """Stop taking input, so that a host that writes faster than the line has to wait."""
        if paused != self._paused and self._descriptor is not None:
            if paused:
                self._loop.remove_reader(self._descriptor)
            else:
                self._loop.add_reader(self._descriptor, self._read)
        self._paused = paused

    def _flush(self) -> bool:
        assert self._descriptor is not None
        try:
            del self._backlog[: os.write(self._descriptor, self._backlog)]
        except BlockingIOError:
            pass
        except OSError:  # the host has gone, which the next read will show
            self._backlog.clear()
        return not self._backlog

    def _resume_output(self) -> None:
        if self._descriptor is not None and self._flush():
            self._loop.remove_writer(self._descriptor)

    def _attach(self, descriptor: int) -> None:
        self._descriptor = descriptor
        if not self._paused:
            self._loop.add_reader(descriptor, self._read)
        self._device.opened()

    def _detach(self) -> None:
        if self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._descriptor = None
            self._backlog.clear()

    def _read(self) -> bool:
        assert self._descriptor is not None
        try:
            data = os.read(self._descriptor, 4096)
        except BlockingIOError:
            return False
        except OSError:
            data = b""
        if data:
            self._take(data)
        else:
            self._hang_up()
        return bool(data)

    def _take(self, data: bytes) -> None:
        self._device.received(data)

    def _hang_up(self) -> None:
        self._detach()
        self._device.closed()


class PtyPort(Port):
    def __init__(self, hub: Hub, device: Device) -> None:
        import tty  # not on Windows

        super().__init__(hub, device)
        self._master, terminal = os.openpty()
        self.name = os.ttyname(terminal)
        tty.setraw(terminal)
        os.close(terminal)
        os.set_blocking(self._master, False)
        self._reservation: int | None = None
        self._probing = Alarm(hub)
        self._probing.set(_PROBE_S, self._probe)

    def _probe(self) -> None:
        """No event tells of an open, but reading fails for as long as nobody has the terminal open."""
        try:
            data: bytes | None = os.read(self._master, 4096) or None
        except BlockingIOError:
            data = b""
        except OSError:
            data = None
        if data is None:
            if not self._probing.pending:
                self._probing.set(_PROBE_S, self._probe)
            return
        self._probing.clear()
        self._attach(self._master)
        if data:
            self._take(data)

    def write(self, data: bytes) -> None:
        if self._probing.pending:
            self._probe()
        super().write(data)

    def _hang_up(self) -> None:
        super()._hang_up()
        self._probing.set(_PROBE_S, self._probe)

    def unplug(self) -> None:
        self._probing.clear()
        self._detach()
        with contextlib.suppress(OSError):
            self._reservation = os.open(self.name, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
        os.close(self._master)

    def release(self) -> None:
        if self._reservation is not None:
            os.close(self._reservation)


class SocketPort(Port):
    """Serves one host at a time, on loopback only."""

    _scheme = "socket"

    def __init__(self, hub: Hub, device: Device) -> None:
        super().__init__(hub, device)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setblocking(False)
        self._address = self._listener.getsockname()
        self.name = f"{self._scheme}://127.0.0.1:{self._address[1]}"
        self._client: socket.socket | None = None
        self._loop.add_reader(self._listener, self._accept)

    def _accept(self) -> None:
        try:
            client, _ = self._listener.accept()
        except OSError:
            return
        while self._client and not self._paused and self._read():
            pass  # the last host may have left a moment ago
        if self._client:
            client.close()
            return
        client.setblocking(False)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client = client
        self._attach(client.fileno())

    def _detach(self) -> None:
        super()._detach()
        if self._client:
            self._client.close()
            self._client = None

    def unplug(self) -> None:
        self._detach()
        self._loop.remove_reader(self._listener)
        self._listener.close()
        self._listener = socket.socket()  # bound but not listening: connections are refused
        self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        with contextlib.suppress(OSError):
            self._listener.bind(self._address)

    def release(self) -> None:
        self._listener.close()


class _Bridge:
    """The USB-serial bridge, in the shape in which pyserial's PortManager expects a serial port."""

    baudrate, bytesize, parity, stopbits = 115200, 8, "N", 1
    xonxoff = rtscts = break_condition = cts = dsr = ri = cd = False
    dtr = rts = True  # the operating system asserts both as a port opens

    def __init__(self, port: "Rfc2217Port", device: Device) -> None:
        self._port = port
        self._device = device

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if name in ("dtr", "rts"):
            self._device.set_lines(self.dtr, self.rts)

    def write(self, data: bytes) -> None:
        SocketPort.write(self._port, data)

    def reset_input_buffer(self) -> None:
        """The bridge holds nothing back."""

    reset_output_buffer = reset_input_buffer


class Rfc2217Port(SocketPort):
    _scheme = "rfc2217"

    def _attach(self, descriptor: int) -> None:
        self._device.set_lines(True, True)
        super()._attach(descriptor)
        bridge: Any = _Bridge(self, self._device)
        self._manager = rfc2217.PortManager(bridge, bridge)

    def _take(self, data: bytes) -> None:
        if payload := b"".join(self._manager.filter(data)):
            self._device.received(payload)

    def write(self, data: bytes) -> None:
        super().write(data.replace(rfc2217.IAC, rfc2217.IAC_DOUBLED))


TRANSPORTS: dict[str, type[Port]] = {"pty": PtyPort, "socket": SocketPort, "rfc2217": Rfc2217Port}
