"""A chip's Wi-Fi: the settings that outlast a soft reset, and its antenna in the shared air."""

from collections.abc import Callable
from typing import Any

from fieldmesh_hil.virtual.medium import Antenna, Medium


def _after_reset(mac: bytes) -> dict[str, Any]:
    access_point = mac[:5] + bytes([(mac[5] + 1) % 256])
    options = {"ssid": f"ESP_{access_point[3:].hex().upper()}", "hidden": False, "security": 0, "key": ""}
    options |= {"max_clients": 4, "hostname": "mpy-esp32", "country": "XX"}
    options |= {"pm": 1, "txpower": 19.5, "reconnects": -1}
    macs = [mac.hex(), access_point.hex()]
    return {"active": [False, False], "macs": macs, "channel": 1, "protocol": 7, "options": options}


class Wifi:
    """`hear` is given each frame that reaches the chip."""

    def __init__(self, medium: Medium, mac: bytes, hear: Callable[[bytes], None]) -> None:
        self.settings = _after_reset(mac)
        self.antenna = Antenna(hear)
        self._medium, self._mac = medium, mac
        self._index = len(medium.antennas)
        medium.antennas.append(self.antenna)

    def configure(self, settings: dict[str, Any]) -> None:
        self.settings = settings
        self.antenna.tune(settings)

    def reset(self) -> None:
        self.configure(_after_reset(self._mac))

    def doze(self, dozing: bool) -> None:
        self.antenna.awake = not dozing

    def transmit(self, frame: bytes) -> bool | None:
        """Whether a unicast was acknowledged, and None for any other frame."""
        return self._medium.transmit(self._index, frame)
