"""Devices to wire to a virtual board. A test may read and set their public attributes at any time."""

import time
from collections.abc import Generator
from typing import Literal, Protocol

import numpy as np

from fieldmesh.errors import ArgumentError

_Talk = Generator[int, int, None]  # yields the bit that a device leaves on the line, and is sent the line's


class I2cDevice(Protocol):
    """Each call is one transfer. Raise OSError where the chip would not acknowledge."""

    def write(self, data: bytes) -> None: ...

    def read(self, count: int) -> bytes: ...


class PinDevice:
    """A device on one pin. `fault` is "silent" for no answer, or "checksum" for a damaged one."""

    fault: Literal["silent", "checksum"] | None = None

    def power_up(self) -> None:
        """Called on attaching, and whenever the board's power comes on."""


class Dht(PinDevice):
    """A DHT11 or DHT22. It answers with what it measured when last asked, and not again within `rest_s`."""

    def __init__(self, model: int = 22, temperature: float = 21.0, humidity: float = 45.0) -> None:
        if model not in (11, 22):
            raise ArgumentError(f"model is {model!r}; a DHT is an 11 or a 22.")
        self.model, self.temperature, self.humidity, self.rest_s = model, temperature, humidity, 1.0

    def power_up(self) -> None:
        self._asked_s = -np.inf
        self._measured: list[int] = []

    def _answer(self) -> list[int] | None:
        now = time.monotonic()
        if self.fault == "silent" or now - self._asked_s < self.rest_s:
            return None
        if self.model == 11:
            fresh = [round(min(max(self.humidity, 20), 95)), 0, round(min(max(self.temperature, 0), 50)), 0]
        else:
            tenths = round(10 * min(max(self.temperature, -40), 80))
            fresh = [*divmod(round(10 * min(max(self.humidity, 0), 100)), 256)]
            fresh += divmod(abs(tenths) | (tenths < 0) << 15, 256)
        data, self._measured, self._asked_s = self._measured or fresh, fresh, now
        return [*data, (sum(data) + (self.fault == "checksum")) % 256]


def _with_crc(data: bytes) -> bytes:
    """The remainder by x^8 + x^5 + x^4 + 1 follows, lowest bit first."""
    rest = int.from_bytes(data, "little")
    for _ in range(8 * len(data)):
        rest = (rest ^ 0x119 * (rest & 1)) >> 1
    return data + bytes([rest])


class Ds18b20(PinDevice):
    """An externally powered DS18B20, bit by bit. It holds 85 C until its first conversion has ended."""

    def __init__(self, temperature: float = 21.0, serial: int = 1) -> None:
        if not 0 <= serial < 1 << 48:
            raise ArgumentError(f"serial is {serial}; a DS18B20's number has 48 bits.")
        self.temperature = temperature
        self.rom = _with_crc(b"\x28" + serial.to_bytes(6, "little"))
        self._stored = b"\x4b\x46\x7f"  # the alarm limits, and 12 bits of resolution

    def power_up(self) -> None:
        self._sixteenths, self._settings = 85 * 16, self._stored
        self._conversion: tuple[float, int] | None = None  # when it ends, and its result
        self._talk: _Talk | None = None
        self._bit = 1

    def _reset(self) -> bool:
        self._talk = None if self.fault == "silent" else self._converse()
        self._bit = next(self._talk) if self._talk else 1
        return self._talk is not None

    def _slot(self, line: int) -> None:
        try:
            self._bit = self._talk.send(line) if self._talk else 1
        except StopIteration:
            self._talk, self._bit = None, 1

    def _converting(self) -> bool:
        if self._conversion and time.monotonic() >= self._conversion[0]:
            self._sixteenths, self._conversion = self._conversion[1], None
        return self._conversion is not None

    def _receive(self, count: int) -> Generator[int, int, int]:
        value = 0
        for place in range(count):
            value |= (yield 1) << place
        return value

    def _send(self, data: bytes) -> _Talk:
        for place in range(8 * len(data)):
            yield data[place // 8] >> place % 8 & 1

    def _converse(self) -> _Talk:
        address, command = int.from_bytes(self.rom, "little"), (yield from self._receive(8))
        if command == 0xF0:  # search
            for place in range(64):
                yield (bit := address >> place & 1)
                yield 1 - bit
                if (yield 1) != bit:
                    return
        elif command == 0x33:
            yield from self._send(self.rom)
        elif command == 0xCC or (command == 0x55 and (yield from self._receive(64)) == address):
            yield from self._obey((yield from self._receive(8)))

    def _obey(self, command: int) -> _Talk:
        self._converting()
        if command == 0x44:
            step = 8 >> (self._settings[2] >> 5)
            result = round(16 * min(max(self.temperature, -55), 125)) // step * step
            self._conversion = time.monotonic() + 0.75 / step, result
            while True:
                yield int(not self._converting())
        elif command == 0xBE:
            reading = self._sixteenths.to_bytes(2, "little", signed=True)
            pad = _with_crc(reading + self._settings + b"\xff\x0c\x10")
            yield from self._send(bytes([pad[0] ^ (self.fault == "checksum")]) + pad[1:])
        elif command == 0x4E:
            high, low, resolution = (yield from self._receive(24)).to_bytes(3, "little")
            self._settings = bytes([high, low, resolution & 0x60 | 0x1F])
        elif command == 0x48:
            self._stored = self._settings
        elif command == 0xB8:
            self._settings = self._stored


class NeoPixels(PinDevice):
    """A strip of WS2812 LEDs. `colours` holds (red, green, blue) for each, and white if `bpp` is 4."""

    def __init__(self, count: int, bpp: int = 3) -> None:
        self._count, self._bpp = count, bpp
        self.power_up()

    def power_up(self) -> None:
        self.colours: list[tuple[int, ...]] = [(0,) * self._bpp] * self._count

    def _show(self, data: bytes) -> None:
        for index in range(min(self._count, len(data) // self._bpp)):
            green, red, *rest = data[index * self._bpp : (index + 1) * self._bpp]
            self.colours[index] = (red, green, *rest)


class Ssd1306:
    """An OLED display on I2C, usually at 0x3C. `pixels` is its memory, as rows of booleans."""

    _ARGUMENTS = {0x21: 2, 0x22: 2, 0xA3: 2, 0x26: 6, 0x27: 6, 0x29: 5, 0x2A: 5} | dict.fromkeys(
        (0x20, 0x81, 0x8D, 0xA8, 0xAD, 0xD3, 0xD5, 0xD9, 0xDA, 0xDB), 1
    )

    def __init__(self, height: int = 64) -> None:
        self.on = False
        self._height, self._memory = height, np.zeros((8, 128), np.uint8)
        self._mode, self._column, self._page = 2, 0, 0  # it starts with addressing by page
        self._columns, self._pages = (0, 127), (0, 7)
        self._command: list[int] = []

    @property
    def pixels(self) -> np.ndarray[tuple[int, ...], np.dtype[np.bool_]]:
        return np.unpackbits(self._memory, axis=0, bitorder="little")[: self._height].astype(np.bool_)

    def read(self, count: int) -> bytes:
        return bytes([0 if self.on else 0x40]) * count

    def write(self, data: bytes) -> None:
        """A control byte says whether data or commands follow, and whether one byte or all the rest."""
        while len(data) > 1:
            end = 2 if data[0] & 0x80 else len(data)
            for byte in data[1:end]:
                (self._draw if data[0] & 0x40 else self._obey)(byte)
            data = data[end:]

    def _obey(self, byte: int) -> None:
        self._command.append(byte)
        code, *values = self._command
        if len(values) < self._ARGUMENTS.get(code, 0):
            return
        self._command = []
        if code == 0x20:
            self._mode = values[0] & 3
        elif code == 0x21:
            self._columns, self._column = (values[0] & 127, values[1] & 127), values[0] & 127
        elif code == 0x22:
            self._pages, self._page = (values[0] & 7, values[1] & 7), values[0] & 7
        elif code in (0xAE, 0xAF):
            self.on = code == 0xAF
        elif code >> 3 == 0xB0 >> 3:
            self._page = code & 7
        elif code < 0x10:
            self._column = self._column & 0x70 | code
        elif code < 0x20:
            self._column = self._column & 15 | (code & 7) << 4

    def _draw(self, byte: int) -> None:
        self._memory[self._page, self._column] = byte
        last_column, last_page = self._column >= self._columns[1], self._page >= self._pages[1]
        if self._mode != 1 or last_page:
            self._column = self._columns[0] if last_column else self._column + 1
        if self._mode == 1 or (self._mode == 0 and last_column):
            self._page = self._pages[0] if last_page else self._page + 1
