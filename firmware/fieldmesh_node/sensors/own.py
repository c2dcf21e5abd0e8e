"""A user's own class Sensor, held to what a driver may do."""

import time

from fieldmesh_node.sensors import NAN, in_words, listed
from fieldmesh_node.sensors.slow import Sensor as Sensor

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_QUICK_MS = 16  # every design leaves this much for a reading


class Driver:
    conversion_ms = busy_ms = 0
    restarts = False

    def __init__(self, settings: "dict[str, Any]") -> None:
        self._file, self._wanted = settings["module"] + ".py", listed(settings["quantity"])
        module = self._call("importing it", lambda: self._import(settings["module"]))
        self._own = self._call("Sensor()", lambda: module.Sensor(dict(settings["keys"])))
        self.conversion_ms, self.busy_ms = int(getattr(self._own, "conversion_ms", 0)), 0

    def _import(self, name: str) -> "Any":
        return __import__(name)

    def _now(self) -> "Any":
        return time.ticks_ms()

    def _call(self, what: str, function: "Any") -> "Any":
        began = self._now()
        try:
            result = function()
        except (Exception, SystemExit) as error:
            raise ValueError("%s: %s failed: %s" % (self._file, what, in_words(error)))
        spent_ms = (self._now() - began) & 0x3FFFFFFF
        if spent_ms > max(_QUICK_MS, self.busy_ms):
            self.busy_ms = spent_ms
        return result

    def start(self) -> None:
        self._call("start()", lambda: self._own.start())

    def measure(self, epoch: int) -> "dict[str, float]":
        found = self._call("read()", lambda: self._own.read())
        if not isinstance(found, dict):
            raise ValueError("%s: read() must return {quantity: number}, not %r" % (self._file, found))
        numbers = {name: value if isinstance(value, (int, float)) else NAN for name, value in found.items()}
        wanted = [name or "temperature" for name in self._wanted]
        if not any(name in found for name in wanted):
            if len(found) == 1 and not self._wanted[0]:
                return numbers
            if found:
                given = ", ".join(sorted(str(name) for name in found))
                raise ValueError(
                    "%s: read() gives %s, and no %s; set quantity under [sensor]"
                    % (self._file, given, " or ".join(wanted))
                )
            return {wanted[0]: NAN}
        return numbers
