"""network: the two WLAN interfaces, as far as ESP-NOW needs them. There is no access point to join."""

import link as _link
import runtime as _runtime

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

STA_IF, AP_IF = 0, 1
MODE_11B, MODE_11G, MODE_11N, MODE_LR = 1, 2, 4, 8
STAT_IDLE, STAT_CONNECTING, STAT_GOT_IP = 1000, 1001, 1010
AUTH_OPEN, AUTH_WEP, AUTH_WPA_PSK, AUTH_WPA2_PSK, AUTH_WPA_WPA2_PSK = 0, 1, 2, 3, 4

# The supervisor holds this state too: it decides who hears a frame, and a soft reset leaves Wi-Fi as it was.
_state: "dict[str, Any]" = _link.settings["wifi"]
_options: "dict[str, Any]" = _state["options"]
_AP_ONLY = ("ssid", "hidden", "security", "key", "max_clients")
_ALIASES = {"essid": "ssid", "authmode": "security", "password": "key", "dhcp_hostname": "hostname"}
_INVALID_ARGUMENT = "Wifi Unknown Error 0x0102"  # the port has no text for ESP_ERR_INVALID_ARG
_PROTOCOLS = (1, 3, 7, 8, 9, 11, 15)  # b, bg or bgn, with or without long range; or that alone


def _need_started() -> None:
    if not any(_state["active"]):
        raise OSError("Wifi Not Started")


def _integer(value: "Any", allowed: "Any") -> int:
    if not isinstance(value, int):
        raise TypeError("can't convert %s to int" % type(value).__name__)
    if value not in allowed:
        raise RuntimeError(_INVALID_ARGUMENT)
    return value


def _publish() -> None:
    _link.request("wifi", _state)


class WLAN:
    IF_STA, IF_AP = STA_IF, AP_IF
    PM_NONE, PM_PERFORMANCE, PM_POWERSAVE = 0, 1, 2
    PROTOCOL_DEFAULT, PROTOCOL_LR = 7, 8
    SEC_OPEN, SEC_WEP, SEC_WPA, SEC_WPA2, SEC_WPA_WPA2 = 0, 1, 2, 3, 4

    def __init__(self, interface: int = STA_IF) -> None:
        if interface not in (STA_IF, AP_IF):
            raise ValueError("invalid WLAN interface identifier")
        self._index = interface

    def active(self, on: object = None) -> bool:
        if on is not None:
            _state["active"][self._index] = bool(on)
            _publish()
        return bool(_state["active"][self._index])

    def config(self, *names: str, **values: "Any") -> "Any":
        if names and values:
            raise TypeError("either pos or kw args are allowed")
        if values:
            try:
                for name, value in values.items():
                    self._set(self._known(name), value)
            finally:
                _publish()
            return None
        if len(names) != 1:
            raise TypeError("can query only one param")
        name = self._known(names[0])
        if name == "mac":
            return bytes.fromhex(_state["macs"][self._index])
        if name == "key":
            raise ValueError("unknown config param")
        return _state[name] if name in ("channel", "protocol") else _options[name]

    def _known(self, name: str) -> str:
        name = _ALIASES.get(name, name)
        if name not in _options and name not in ("mac", "channel", "protocol"):
            raise ValueError("unknown config param")
        if name in _AP_ONLY and self._index != AP_IF:
            raise OSError("AP required")
        return name

    def _set(self, name: str, value: "Any") -> None:
        if name == "mac":
            if len(value) != 6:
                raise ValueError("invalid buffer length")
            if value[0] & 1:
                raise OSError("Wifi Invalid MAC Address")
            _state["macs"][self._index] = bytes(value).hex()
        elif name == "channel":
            _need_started()
            _state["channel"] = _integer(value, range(1, 12))  # as ESP-IDF's default country allows
        elif name == "protocol":
            _state["protocol"] = _integer(value, _PROTOCOLS)
        elif name == "pm":
            _options[name] = _integer(value, range(3))
        elif name == "txpower":
            _need_started()
            _options[name] = min(_integer(int(value * 4.0), range(8, 85)), 80) / 4  # set in quarters of a dB
        else:
            _options[name] = value

    def isconnected(self) -> bool:
        return False

    def disconnect(self) -> None:
        if not _state["active"][STA_IF]:
            raise OSError("Wifi Not Started")

    def status(self, name: "str | None" = None) -> "Any":
        if name is None:
            return STAT_IDLE if self._index == STA_IF else None
        if name == "stations" and self._index == AP_IF:
            return []
        return _runtime.unmodelled("WLAN.status(%r)" % name)()

    def scan(self) -> "list[Any]":
        if not _state["active"][STA_IF]:
            raise OSError("STA must be active")
        return []

    def ifconfig(self, addresses: "Any" = None) -> "Any":
        name = "addresses%d" % self._index
        if addresses is None:
            unset = ("192.168.4.1", "255.255.255.0", "192.168.4.1") if self._index else ("0.0.0.0",) * 3
            return tuple(_options.get(name, unset + ("0.0.0.0",)))
        _options[name] = addresses
        _publish()
        return None

    connect = _runtime.unmodelled("WLAN.connect")
    ipconfig = _runtime.unmodelled("WLAN.ipconfig")


def _option(name: str, value: "str | None") -> "Any":
    if value is None:
        return _options[name]
    _options[name] = value
    _publish()
    return None


def hostname(name: "str | None" = None) -> "Any":
    return _option("hostname", name)


def country(code: "str | None" = None) -> "Any":
    return _option("country", code)


LAN = _runtime.unmodelled("network.LAN")
PPP = _runtime.unmodelled("network.PPP")
ipconfig = _runtime.unmodelled("network.ipconfig")
