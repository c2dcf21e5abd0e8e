"""Takes one reading with the release that is installed, for `deploy`. It runs at the prompt."""

import json
import sys
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_outcome: "list[Any]" = []


def try_sensor(home: str) -> "list[Any]":
    """The values, the fault and how long it blocks. Asked again after a read that never ended: ["hangs"]."""
    if _outcome:
        return _outcome
    _outcome.append("hangs")
    with open(home + "/current") as file:
        release = json.load(file)
    sys.path.insert(0, home + "/" + release["code"])
    from fieldmesh_node import config, sensors

    with open(home + "/" + release["config"], "rb") as stored:
        sensor = sensors.open_sensor(config.decode(stored.read()).board["sensor"])
    for _ in range(2):  # the program that was stopped may have left the chip busy
        sensor.start()
        time.sleep_ms(getattr(sensor, "conversion_ms", 0) + 2)
        values = sensor.read(0)
        if values:
            break
    numbers = [value if value == value else None for value in values or ()]
    _outcome[:] = numbers, sensor.fault, sensor.busy_ms
    return _outcome
