"""dht, with the behaviour of the driver that is frozen into a board's image."""

import machine

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class DHTBase:
    def __init__(self, pin: "Any") -> None:
        self.pin, self.buf = pin, bytearray(5)

    def measure(self) -> None:
        machine.dht_readinto(self.pin, self.buf)
        if sum(self.buf[:4]) % 256 != self.buf[4]:
            raise Exception("checksum error")


class DHT11(DHTBase):
    def humidity(self) -> int:
        return self.buf[0]

    def temperature(self) -> int:
        return self.buf[2]


class DHT22(DHTBase):
    def humidity(self) -> float:
        return (256 * self.buf[0] + self.buf[1]) * 0.1

    def temperature(self) -> float:
        sign, high = divmod(self.buf[2], 128)
        return (256 * high + self.buf[3]) * (-0.1 if sign else 0.1)
