"""ESP-NOW broadcast, started from whatever state Wi-Fi was left in, and restarted when it jams."""

import time

import espnow
import machine
import network

from fieldmesh_node import ticks
from fieldmesh_node.frame import RING_BYTES

_EVERYONE = b"\xff" * 6
_MOST_FAILURES = 4  # in a row; then only a reset is left to try

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Radio:
    def __init__(self, channel: int) -> None:
        self.restarts = 0
        self.driver: "Any" = espnow.ESPNow()
        self.frame = bytearray(espnow.MAX_DATA_LEN)  # the latest received; the driver sets its length
        self.arrival: "list[Any]" = [None, self.frame, 0, 0]  # sender, frame, dBm, ticks_ms
        self._channel = channel
        self._failures = 0
        self._start()

    def _start(self) -> None:
        # A soft reset leaves Wi-Fi as it was: perhaps joined to an access point, on its channel, dozing.
        self.driver.active(False)
        station: "Any" = network.WLAN(network.STA_IF)
        network.WLAN(network.AP_IF).active(False)
        station.active(False)
        station.active(True)
        station.disconnect()
        station.config(protocol=network.MODE_11B | network.MODE_11G | network.MODE_11N)
        station.config(channel=self._channel, pm=station.PM_NONE)
        self.driver.config(rxbuf=RING_BYTES)
        self.driver.active(True)
        self.driver.add_peer(_EVERYONE)

    def receive(self) -> int:
        """Reads a waiting frame into `frame` and returns when it arrived, in ticks_us; -1 if none waits."""
        if not self.driver.recvinto(self.arrival, 0):
            # Every sender ever heard, strangers too, would keep an entry here.
            if len(self.driver.peers_table) > 40:
                self.driver.peers_table.clear()
            return -1
        # The driver's stamp lets the loop sleep while frames come in. It counts whole milliseconds, and
        # the kernel must never be told a time that is too early.
        age_ms = ticks.diff(time.ticks_ms(), self.arrival[3] & ticks.MASK) - 1  # type: ignore[arg-type]
        return ticks.add(time.ticks_us(), -1000 * min(max(age_ms, 0), 60_000))  # type: ignore[arg-type]

    def send(self, frame: bytes) -> None:
        """With its queue stuck, the driver blocks for two seconds and then reports a lack of memory."""
        try:
            self.driver.send(_EVERYONE, frame, False)
            self._failures = 0
        except OSError:
            self._failures += 1
            self.restarts += 1
            if self._failures >= _MOST_FAILURES:
                machine.reset()
            self._start()
