"""Sensor drivers, one to a file. A board needs only this file, its own driver's, and what that imports."""

# Each file has a class Driver(settings) whose measure(epoch) returns {quantity: number}, or raises.
# NaN stands for a value that cannot be right, and a ValueError's text is meant for the user.
# What a failure means is decided here, once.

import errno
from array import array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any

NAN = float("nan")


def in_words(error: BaseException) -> str:
    code = error.args[0] if isinstance(error, OSError) and error.args else None
    if code == errno.ENODEV:
        return "the chip does not answer; check its wires and power"
    if code == errno.ETIMEDOUT:
        return "the chip does not answer in time; check its wires, power and pull-up resistors"
    return str(error) if type(error) is ValueError else "%s: %s" % (type(error).__name__, error)


def listed(value: "Any") -> "list[Any]":
    """A config holds one quantity, scale and offset, or a list of each."""
    return value if isinstance(value, list) else [value]


class Sensor:
    """One that is read within 16 ms. `slow.Sensor` says what the idle methods are for."""

    notice_ms = busy_ms = 0

    def __init__(self, driver_class: "Any", settings: "dict[str, Any]", started: bool = False) -> None:
        self.fault = ""  # why the last reading, or a part of it, is missing; empty if it is whole
        self._driver_class = driver_class
        self._settings = settings
        self._quantities = listed(settings.get("quantity"))
        count = len(self._quantities)
        self._scales = listed(settings.get("scale", [1.0] * count))
        self._offsets = listed(settings.get("offset", [0.0] * count))
        self._values = array("f", [NAN] * count)
        self._driver: "Any" = None
        try:
            self._opened()
        except Exception as error:
            self._fail(error)

    def _opened(self) -> "Any":
        if self._driver is None:
            self._driver = self._driver_class(self._settings)
        return self._driver

    def _fail(self, error: Exception) -> None:
        self._driver = None  # nothing is known of the chip or the bus any more, so it is opened anew
        self.fault = in_words(error)[:200]

    def prepare(self, left_ms: int, idle: bool) -> int:
        return left_ms

    def start(self) -> None:
        pass

    def fetch(self, epoch: int = 0) -> None:
        pass

    def read(self, epoch: int) -> "Sequence[float] | None":
        """A value for each quantity, NaN where missing; None if all are. The next call overwrites them."""
        try:
            found = self._opened().measure(epoch)
            self.fault = ""
            values = self._chosen(found) if isinstance(found, dict) else found  # a replayed row is ready
        except Exception as error:
            self._fail(error)
            return None
        for value in values:
            if value == value:
                return values
        return None

    def _chosen(self, found: "dict[str, float]") -> "Sequence[float]":
        values = self._values
        for index in range(len(values)):
            name = self._quantities[index] or (next(iter(found)) if len(found) == 1 else "temperature")
            values[index] = found.get(name, NAN) * self._scales[index] + self._offsets[index]
            if values[index] - values[index] != 0:
                values[index] = NAN
                if name in found:
                    self.fault = "it gives no valid " + name
        return values


def open_sensor(settings: "dict[str, Any]", started: bool = False) -> Sensor:
    """The sensor that `settings` describes. An absent chip is no error: it is read once it appears.

    `started` says that `start` was called in good time, before the deep sleep that has just ended.
    """
    module = __import__("fieldmesh_node.sensors." + settings["driver"], None, None, ("Driver",))
    kind: "type[Sensor]" = getattr(module, "Sensor", Sensor)
    return kind(module.Driver, settings, started)
