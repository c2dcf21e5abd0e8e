"""A sensor that is read ahead of its epoch, so that the node never waits for it.

Its driver's file imports this `Sensor`, and the driver has:

    conversion_ms   from its start() until its measure() can succeed; 0 if it has no start()
    busy_ms         how long each of the two blocks, if that is too long to do between slots; else 0
    restarts        whether measure() also starts the next conversion

Opening such a driver must leave a conversion alone, since a deep sleep ends in opening it again.
"""

import time

from fieldmesh_node import sensors, ticks

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any

_MARGIN_MS = 150  # the loop may be this late in calling `prepare`
_OUTDATED_MS = 3000


def notice_ms(conversion_ms: int, busy_ms: int) -> int:
    """How long before a reading the work on it begins."""
    if conversion_ms:
        return conversion_ms + 2 * (busy_ms + _MARGIN_MS) if busy_ms else conversion_ms + _MARGIN_MS
    return busy_ms and busy_ms + _MARGIN_MS


class Sensor(sensors.Sensor):
    def __init__(self, driver_class: "Any", settings: "dict[str, Any]", started: bool = False) -> None:
        super().__init__(driver_class, settings)
        self._note_times()
        self._began: "int | None" = None  # when the conversion did, in ms
        self._fetched = False
        self._reading: "Sequence[float] | None" = None
        if started:
            self._began = ticks.add(self._now(), -self.conversion_ms)

    def _now(self) -> int:
        return time.ticks_ms()  # type: ignore[return-value]

    def _note_times(self) -> None:
        driver = self._driver or self._driver_class
        self.conversion_ms: int = driver.conversion_ms
        self.busy_ms = driver.busy_ms
        self.notice_ms = notice_ms(self.conversion_ms, self.busy_ms)

    def _age_ms(self) -> int:
        """Of the conversion; negative if there is none."""
        return -1 if self._began is None else ticks.diff(self._now(), self._began)

    def _converting(self) -> bool:
        return self.conversion_ms > 0 and self._age_ms() < self.conversion_ms

    def prepare(self, left_ms: int, idle: bool) -> int:
        """Does what is due `left_ms` before a reading, and returns the time until more may be.

        What blocks is done only while the node is `idle`. If `left_ms` is not known, it is -1.
        """
        if left_ms > self.notice_ms:
            if left_ms > self.notice_ms + _OUTDATED_MS:
                self._fetched = False  # it was for an epoch that the node has missed
            return left_ms - self.notice_ms
        if self._fetched or (self.busy_ms and not idle):
            return left_ms
        age_ms, fetch_ms = self._age_ms(), self.busy_ms and self.busy_ms + _MARGIN_MS
        outdated = age_ms > self.notice_ms and left_ms >= self.conversion_ms + self.busy_ms
        if self.conversion_ms and (age_ms < 0 or outdated):
            self.start()
            left_ms -= self.busy_ms
        elif fetch_ms and 0 <= left_ms <= fetch_ms:
            if self._converting():
                return self.conversion_ms - age_ms
            self.fetch()
            return left_ms
        return max(0, left_ms - fetch_ms)

    def start(self) -> None:
        """Begins a conversion, which the chip finishes by itself."""
        try:
            driver = self._opened()
            self._note_times()
            if self.conversion_ms:
                driver.start()
        except Exception as error:
            self._fail(error)
        self._began = self._now()

    def fetch(self, epoch: int = 0) -> None:
        """Takes the reading that the next `read` gives, unless the conversion is still going on."""
        if self._driver is None and not (self._fetched or self.conversion_ms):
            self.start()  # only an open driver may know that it needs starting
        if self._fetched or self._converting():
            return
        failed = self._driver is None  # if it could not be started, what the chip holds is old
        self._reading, self._fetched = None if failed else super().read(epoch), True
        self._began = self._now() if self._driver and self._driver.restarts else None
        if self._driver:
            self._note_times()

    def read(self, epoch: int) -> "Sequence[float] | None":
        self.fetch(epoch)
        if self._fetched:
            self._fetched = False
            return self._reading
        if self._driver:
            self.fault = "its conversion of %d ms had not ended" % self.conversion_ms
        return None
