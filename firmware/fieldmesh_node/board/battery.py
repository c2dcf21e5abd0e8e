"""The program of a board that reports its battery's voltage. Those that sleep build on it."""

from machine import ADC, Pin

from fieldmesh_node.board import main
from fieldmesh_node.board.loop import Board
from fieldmesh_node.power.meter import MeteredNode

_SAMPLES = 8  # the converter is noisy while the radio is on

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class BatteryBoard(Board):
    kernel = MeteredNode
    node: MeteredNode

    def __init__(self, home: str, release: "dict[str, Any]", commands: "tuple[Any, ...]") -> None:
        super().__init__(home, release, commands)
        if "pin" in self.node.config.power:
            self.node.volts = self._volts

    def _volts(self) -> float:
        power = self.node.config.power
        adc = ADC(Pin(power["pin"]), atten=ADC.ATTN_11DB)
        return float(power["divider"]) * sum(adc.read_uv() for _ in range(_SAMPLES)) / (_SAMPLES * 1e6)


def run(home: str, release: "dict[str, Any]") -> None:
    main.run(home, release, BatteryBoard)
