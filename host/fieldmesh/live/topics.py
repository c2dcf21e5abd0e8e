"""MQTT topics and payloads, and the configs by which Home Assistant discovers each node."""

import json
import re
from importlib.metadata import version
from typing import Any
from urllib.parse import quote

from fieldmesh.live.results import BATTERY, UNITS, Result, is_alarm, is_difference, measured

ONLINE, OFFLINE = "online", "offline"  # Home Assistant's own defaults
_DEVICE_CLASSES = {"pressure": "atmospheric_pressure", "co2": "carbon_dioxide"}  # the others are named alike


def _level(name: str) -> str:
    """Percent-encoded as in a URL, so that every name makes one level of its own, with no wildcard."""
    return quote(name, safe="", errors="surrogateescape")


def _slug(name: str) -> str:
    """Discovery topics allow only letters, digits, _ and -. We keep the - to join slugs."""
    return re.sub(
        rb"[^A-Za-z0-9]", lambda byte: b"_%02x" % byte[0][0], name.encode(errors="surrogateescape")
    ).decode()


def state_payload(result: Result) -> str:
    fixed = {"epoch": result.epoch, "time": result.time or None, "settled": result.settled}
    return json.dumps(fixed | {name: value for name, value in result.values.items() if name not in fixed})


class Topics:
    def __init__(self, network: str) -> None:
        self._network, self._root = network, f"fieldmesh/{_level(network)}"
        self._origin = {"name": "Fieldmesh", "sw_version": version("fieldmesh")}
        self.status = f"{self._root}/status"
        self.any_availability = f"{self._root}/+/availability"

    def state(self, node: str) -> str:
        return f"{self._root}/{_level(node)}/state"

    def availability(self, node: str) -> str:
        return f"{self._root}/{_level(node)}/availability"

    def discovery(self, node: str, name: str, sensed: str | None) -> tuple[str, str]:
        """The topic and config of one quantity of a node. It is available only while a state holds it."""
        device, key = f"fieldmesh-{_slug(self._network)}-{_slug(node)}", json.dumps(name, ensure_ascii=False)
        role, _, of = name.partition(":")
        config: dict[str, Any] = {
            "name": f"{role} {of}".strip().capitalize(),
            "unique_id": f"{device}-{_slug(name)}",
            "device": {"identifiers": [device], "name": f"{self._network} {node}", "model": "Fieldmesh node"},
            "origin": self._origin,
            "state_topic": self.state(node),
            "qos": 1,
            # Home Assistant takes the text None for no value.
            "value_template": f"{{{{ value_json[{key}] if {key} in value_json else None }}}}",
            "availability_mode": "all",
            "availability": [
                {"topic": self.status},
                {"topic": self.availability(node)},
                {
                    "topic": self.state(node),
                    "value_template": f"{{{{ '{ONLINE}' if {key} in value_json else '{OFFLINE}' }}}}",
                },
            ],
        }
        if is_alarm(name):
            raised = f"('ON' if value_json[{key}] > 0 else 'OFF')"
            config["value_template"] = f"{{{{ {raised} if {key} in value_json else None }}}}"
            config["device_class"] = "problem"
        else:
            config["state_class"] = "measurement"
            if quantity := measured(name, sensed):
                config |= {"unit_of_measurement": UNITS[quantity], "suggested_display_precision": 2}
                # With a class, a difference of 1 °C would be converted to 33.8 °F.
                if not is_difference(name):
                    config["device_class"] = _DEVICE_CLASSES.get(quantity, quantity)
            if name == BATTERY:
                config["entity_category"] = "diagnostic"
        component = "binary_sensor" if is_alarm(name) else "sensor"
        return f"homeassistant/{component}/{device}/{_slug(name)}/config", json.dumps(config)
