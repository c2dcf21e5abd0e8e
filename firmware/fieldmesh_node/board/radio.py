"""ESP-NOW broadcast, started from whatever state Wi-Fi was left in, and restarted when it jams."""

import time

import espnow
import machine
import micropython
import network

from fieldmesh_node import ticks
from fieldmesh_node.frame import RING_BYTES

_EVERYONE = b"\xff" * 6
_MOST_FAILURES = 4  # in a row; then only a reset is left to try
_MOST_SENDERS = 40  # in the driver's table, where each takes about 80 bytes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Radio:
    def __init__(self, channel: int, tx_power_dbm: "float | None" = None) -> None:
        self.restarts = 0
        self.driver: "Any" = espnow.ESPNow()
        self.frame = bytearray(espnow.MAX_DATA_LEN)  # the latest received; the driver sets its length
        self.arrival: "list[Any]" = [None, self.frame, 0, 0]  # sender, frame, dBm, ticks_ms
        self._channel, self._tx_power_dbm = channel, tx_power_dbm
        self._senders = self.driver.peers_table
        self._failures = 0
        self.start()

    def stop(self) -> None:
        """Wi-Fi must be off before any sleep."""
        self.driver.active(False)
        network.WLAN(network.STA_IF).active(False)

    def start(self) -> None:
        # A soft reset leaves Wi-Fi as it was: perhaps joined to an access point, on its channel, dozing.
        self.driver.active(False)
        station: "Any" = network.WLAN(network.STA_IF)
        network.WLAN(network.AP_IF).active(False)
        station.active(False)
        station.active(True)
        station.disconnect()
        station.config(protocol=network.MODE_11B | network.MODE_11G | network.MODE_11N)
        station.config(channel=self._channel, pm=station.PM_NONE)
        if self._tx_power_dbm is not None:
            station.config(txpower=self._tx_power_dbm)
        self._open()

    def _open(self) -> None:
        self.driver.config(rxbuf=RING_BYTES)
        self.driver.active(True)
        self.driver.add_peer(_EVERYONE)

    def receive(self) -> int:
        """Reads a waiting frame into `frame` and returns when it arrived, in ticks_us; -1 if none waits."""
        try:
            if len(self._senders) <= _MOST_SENDERS:
                length = self.driver.recvinto(self.arrival, 0)
            else:
                length = self._receive_and_forget()
        except ValueError:
            # The driver has lost its place in its ring, and before 1.29 finds it again only in a new one.
            self.restarts += 1
            self.driver.active(False)
            self._open()
            return -1
        if not length:
            return -1
        # The driver's stamp lets the loop sleep while frames come in. It counts whole milliseconds, and
        # the kernel must never be told a time that is too early.
        age_ms = ticks.diff(time.ticks_ms(), self.arrival[3] & ticks.MASK) - 1  # type: ignore[arg-type]
        return ticks.add(time.ticks_us(), -1000 * min(max(age_ms, 0), 60_000))  # type: ignore[arg-type]

    def _receive_and_forget(self) -> int:
        """`recvinto`, in a way that keeps the table of senders from growing, and empties it.

        The driver adds every stranger to that table for good, and the table is read-only. But it copies the
        frame out first and unlocks the table next, so if the new entry cannot be allocated, the frame is
        here and the table is open.
        """
        micropython.heap_lock()
        try:
            try:
                return self.driver.recvinto(self.arrival, 0)  # type: ignore[no-any-return]
            finally:
                micropython.heap_unlock()
        except MemoryError:
            self.arrival[0], self.arrival[3] = None, time.ticks_ms()
        try:
            self._senders.clear()
        except TypeError:
            pass  # what found no room was a stamp past 2^30 ms, from a known sender
        return len(self.frame)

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
            self.start()
