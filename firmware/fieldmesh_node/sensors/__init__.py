"""Sensor drivers, one to a file. A board needs only this file and its own driver's."""

# Each file has a class Driver(settings) whose measure(epoch) fills its array `values`, or raises.
# What a failure means is decided here, once.

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any


class Sensor:
    def __init__(self, driver_class: "Any", settings: "dict[str, Any]") -> None:
        self.fault = ""  # why the last read failed; empty if it did not
        self._driver_class = driver_class
        self._settings = settings
        self._scale = settings.get("scale", 1.0)
        self._offset = settings.get("offset", 0.0)
        self._driver: "Any" = None
        try:
            self._driver = driver_class(settings)
        except Exception as error:
            self.fault = repr(error)

    def read(self, epoch: int) -> "Sequence[float] | None":
        """The values for this epoch, or None if there are none. The next call overwrites them."""
        try:
            if self._driver is None:
                self._driver = self._driver_class(self._settings)
            self._driver.measure(epoch)
        except Exception as error:
            # Nothing is known of the chip or the bus any more, so the next read starts from a reset.
            self._driver = None
            self.fault = repr(error)
            return None
        self.fault = ""
        values = self._driver.values
        present = False
        for index in range(len(values)):
            value = values[index]
            if value == value:  # NaN stands for a missing value
                values[index] = value * self._scale + self._offset
                present = True
        return values if present else None


def open_sensor(settings: "dict[str, Any]") -> Sensor:
    """The sensor that `settings` describes. An absent chip is no error: it is read once it appears."""
    module = __import__("fieldmesh_node.sensors." + settings["driver"], None, None, ("Driver",))
    return Sensor(module.Driver, settings)
