"""The program of a board in a network that sleeps. It takes light sleeps, or none if it is on mains."""

import time

import machine

from fieldmesh_node.board import commands, main
from fieldmesh_node.board.battery import BatteryBoard
from fieldmesh_node.board.loop import now_us
from fieldmesh_node.power.sleeper import ATTENTION_MS, SleepingNode

_LONGEST_STAY_S = 86_400
_DRAIN_MS = 12  # for the UART to send what it holds

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def calendar_ms() -> int:
    """The one clock that runs on through every sleep, though only as well as the sleep clock does."""
    return time.time_ns() // 1_000_000


def stay(board: "SleepingBoard", seconds: float) -> float:
    """A command: keeps the board awake for so long. Returns the period in seconds."""
    config = board.node.config
    board.cable.spoken_to = False
    board.node.stay(now_us(), int(1000 * min(max(seconds, 0), _LONGEST_STAY_S)))
    return config.period_rounds * (config.round_us / 1e6)


def start(board: "SleepingBoard", listen: bool) -> None:
    """The ordinary command, which here may also spare the node a whole period of listening."""
    if not listen:
        board.node.watch.listen_ms = 0
    commands.start(board, listen)


def witness(board: "SleepingBoard") -> None:
    raise ValueError("the inputs of a node that sleeps cannot be logged")


class SleepingBoard(BatteryBoard):
    kernel = SleepingNode
    node: SleepingNode

    def __init__(self, home: str, release: "dict[str, Any]", table: "tuple[Any, ...]") -> None:
        own = (stay, start, witness)
        names = [command.__name__ for command in own]
        super().__init__(home, release, own + tuple(each for each in table if each.__name__ not in names))

    def turn(self) -> None:
        super().turn()
        node = self.node
        if self.cable.spoken_to:
            stay(self, ATTENTION_MS // 1000)
        if node.working or node.records or not (self.cable.is_idle() and node.sleep_ms(now_us())):
            return
        self.radio.stop()
        self._held = -1
        seconds = node.watch.asked_ms // 1000
        print("fieldmesh: asleep for %d s. RESET or `fieldmesh scan` keeps it awake." % seconds)
        time.sleep_ms(_DRAIN_MS)
        self._sleep()

    def _sleep(self) -> None:
        asked_ms, began_ms = self.node.sleep_ms(now_us()), calendar_ms()
        if asked_ms:  # 0 would mean for ever
            machine.lightsleep(asked_ms)
        self.radio.start()
        if asked_ms:
            self.node.wake(now_us(), calendar_ms() - began_ms)


def run(home: str, release: "dict[str, Any]") -> None:
    main.run(home, release, SleepingBoard)
