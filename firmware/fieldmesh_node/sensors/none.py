"""For a node that has no sensor, among others that have."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Driver:
    def __init__(self, settings: "dict[str, Any]") -> None:
        pass

    def measure(self, epoch: int) -> "dict[str, float]":
        return {}
