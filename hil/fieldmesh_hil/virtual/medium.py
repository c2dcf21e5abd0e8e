"""The air that the boards share: who hears a frame, and whether it is acknowledged."""

import random
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from fieldmesh_hil.virtual.guest import protocol

_LONG_RANGE = 8  # the bit of the Wi-Fi protocol setting; the three below it are 802.11 b, g and n
_FRAME_HEADER = struct.Struct(protocol.FRAME_HEADER)
_AIR_HEADER = struct.Struct(protocol.AIR_HEADER)


@dataclass
class Antenna:
    """What the air needs to know of a board."""

    deliver: Callable[[bytes], None]
    macs: tuple[bytes, ...] = ()  # of the station and the access point
    addresses: tuple[bytes, ...] = ()  # of those that are active
    channel: int = 1
    protocols: int = 0
    awake: bool = True
    listening: bool = False  # ESP-NOW is active
    keys: dict[str, str] = field(default_factory=dict)  # by the MAC of an encrypted peer

    def hear(self, source: bytes, payload: bytes, dbm: int, due_us: int) -> None:
        if self.listening and self.awake and self.addresses:
            self.deliver(_AIR_HEADER.pack(len(payload), dbm, source, due_us) + payload)

    def tune(self, wifi: dict[str, Any]) -> None:
        self.macs = tuple(bytes.fromhex(mac) for mac in wifi["macs"])
        self.addresses = tuple(mac for mac, active in zip(self.macs, wifi["active"], strict=True) if active)
        self.channel = wifi["channel"]
        self.protocols = wifi["protocol"]


class Link:
    """One direction between two boards. Its own random numbers make its losses independent of timing."""

    def __init__(self, delivery: float, loss: float, burst: float | None, seed: str) -> None:
        self._random = random.Random(seed).random
        lost = 1 - delivery * (1 - loss)
        # The chances that a frame is lost after one that came, and after one that did not.
        self._fail = self._stay = lost
        if burst is not None and lost < 1:
            # Frequent loss cannot come in short outages, which then grow as long as they must be.
            recover = min(1 / burst, (1 - lost) / lost) if lost else 1.0
            self._fail, self._stay = recover * lost / (1 - lost), 1 - recover
        self._down = self._random() < lost
        self.dbm = round(-90 + 45 * delivery)

    def carries(self) -> bool:
        self._down = self._random() < (self._stay if self._down else self._fail)
        return not self._down


class Medium:
    def __init__(self, count: int, loss: float, burst: float | None, seed: int) -> None:
        self.antennas: list[Antenna] = []
        self._links: list[dict[int, Link]] = [{} for _ in range(count)]
        self._loss, self._burst, self._seed = loss, burst, seed

    def set_delivery(self, sender: int, receiver: int, delivery: float) -> None:
        if delivery > 0 and sender != receiver:
            seed = f"{self._seed} {sender} {receiver}"
            self._links[sender][receiver] = Link(delivery, self._loss, self._burst, seed)
        else:
            self._links[sender].pop(receiver, None)

    def transmit(self, sender: int, frame: bytes) -> bool | None:
        """Carry a frame. Returns whether a unicast was acknowledged, and None for any other."""
        due_us, destination, interface, long_range = _FRAME_HEADER.unpack_from(frame)
        payload = frame[_FRAME_HEADER.size :]
        origin = self.antennas[sender]
        source = origin.macs[interface]
        unicast = not destination[0] & 1
        key = origin.keys.get(destination.hex())
        needs = _LONG_RANGE if long_range or origin.protocols == _LONG_RANGE else _LONG_RANGE - 1
        acknowledged = False
        for receiver, link in self._links[sender].items():
            antenna = self.antennas[receiver]
            if unicast and destination not in antenna.addresses:
                continue
            tuned = antenna.addresses and antenna.channel == origin.channel and antenna.protocols & needs
            if not (link.carries() and tuned and antenna.awake):
                continue
            if key is None or key == antenna.keys.get(source.hex()):
                antenna.hear(source, payload, link.dbm, due_us)
            if unicast:  # the Wi-Fi hardware answers, whatever becomes of the frame
                back = self._links[receiver].get(sender)
                acknowledged = back is not None and back.carries()
        return acknowledged if unicast else None
