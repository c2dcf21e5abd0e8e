"""neopixel, with the behaviour of the driver that is frozen into a board's image."""

import machine

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class NeoPixel:
    ORDER = (1, 0, 2, 3)  # where red, green, blue and white go in a pixel's bytes

    def __init__(self, pin: "Any", n: int, bpp: int = 3, timing: "Any" = 1) -> None:
        self.pin, self.n, self.bpp, self.buf = pin, n, bpp, bytearray(n * bpp)
        pin.init(pin.OUT)
        if isinstance(timing, int):
            timing = (400, 850, 800, 450) if timing else (800, 1700, 1600, 900)
        self.timing = timing

    def __len__(self) -> int:
        return self.n

    def __setitem__(self, index: int, colour: "Any") -> None:
        for part in range(self.bpp):
            self.buf[index * self.bpp + self.ORDER[part]] = colour[part]

    def __getitem__(self, index: int) -> "tuple[int, ...]":
        return tuple(self.buf[index * self.bpp + place] for place in self.ORDER[: self.bpp])

    def fill(self, colour: "Any") -> None:
        for index in range(self.n):
            self[index] = colour

    def write(self) -> None:
        machine.bitstream(self.pin, 0, self.timing, self.buf)
