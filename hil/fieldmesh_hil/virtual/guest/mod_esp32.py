"""esp32: waking on a pin, non-volatile storage and the chip's thermometer."""

import link as _link
import peripherals as _peripherals
import runtime as _runtime

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

WAKEUP_ALL_LOW, WAKEUP_ANY_HIGH = False, True
HEAP_EXEC, HEAP_DATA = 1, 4

_chip = _link.settings["chip"]
_NVS_ERRORS = {"NOT_FOUND": 2, "NOT_ENOUGH_SPACE": 5, "KEY_TOO_LONG": 9, "INVALID_LENGTH": 12}

for _name in ("Partition", "PCNT", "RMT", "ULP", "idf_heap_info", "wake_on_touch", "wake_on_ulp"):
    globals()[_name] = _runtime.unmodelled("esp32." + _name)


def _wake_on(source: str, pins: "Any", level: object, allowed: "list[int]") -> None:
    numbers = [_peripherals.gpio_of(pin) for pin in pins or ()]
    if any(number not in allowed for number in numbers):
        raise ValueError("invalid pin")
    _link.request("wake_on", source, numbers, bool(level), 6)


def wake_on_ext0(pin: "Any" = None, level: object = False) -> None:
    _wake_on("ext0", () if pin is None else (pin,), level, _chip["rtc_gpio"])


def wake_on_ext1(pins: "Any" = None, level: object = False) -> None:
    _wake_on("ext1", pins, level, _chip["rtc_gpio"])


def wake_on_gpio(pins: "Any" = None, level: object = False) -> None:
    _wake_on("gpio", pins, level, _chip["gpio"])


def gpio_deep_sleep_hold(enable: object) -> None:
    _link.notify("hold_in_deep_sleep", bool(enable))


def mcu_temperature() -> int:
    return int(_link.request("chip_celsius"))


def raw_temperature() -> int:
    return int(_link.request("chip_celsius") * 1.8 + 32)


del globals()["mcu_temperature" if _chip["name"] == "esp32" else "raw_temperature"]
for _name in ("ext0", "ext1"):
    if _name not in _chip["wake"]:
        del globals()["wake_on_" + _name]


def _error(name: str) -> OSError:
    return OSError(-0x1100 - _NVS_ERRORS[name], "ESP_ERR_NVS_" + name)


def _short(name: str) -> str:
    if len(name.encode()) > 15:
        raise _error("KEY_TOO_LONG")
    return name


class NVS:
    def __init__(self, namespace: str) -> None:
        self._namespace = _short(namespace)

    def _set(self, key: str, value: "int | str | None") -> None:
        if not _link.request("nvs_set", self._namespace, _short(key), value):
            raise _error("NOT_FOUND" if value is None else "NOT_ENOUGH_SPACE")

    def _get(self, key: str, kind: type) -> "Any":
        value = _link.request("nvs_get", self._namespace, key)
        if not isinstance(value, kind):
            raise _error("NOT_FOUND")
        return value

    def set_i32(self, key: str, value: int) -> None:
        if not -(1 << 31) <= value | 0 < 1 << 31:
            raise OverflowError("overflow converting long int to machine word")
        self._set(key, int(value))

    def get_i32(self, key: str) -> int:
        return int(self._get(key, int))

    def set_blob(self, key: str, value: "Any") -> None:
        data = bytes(memoryview(value))
        if len(data) > 24_576:
            raise _error("NOT_ENOUGH_SPACE")
        self._set(key, data.hex())

    def get_blob(self, key: str, buffer: "Any") -> int:
        data = bytes.fromhex(self._get(key, str))
        if len(data) > len(buffer):
            raise _error("INVALID_LENGTH")
        memoryview(buffer)[: len(data)] = data
        return len(data)

    def erase_key(self, key: str) -> None:
        self._set(key, None)

    def commit(self) -> None:
        """ESP-IDF has written each value by the time that it is set."""
