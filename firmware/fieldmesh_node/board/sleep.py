"""The program of a board in a network that sleeps. It takes light sleeps, or none if it is on mains."""

import time

import machine

from fieldmesh_node.board import commands, main
from fieldmesh_node.board.battery import BatteryBoard
from fieldmesh_node.board.loop import DRAIN_MS, now_us
from fieldmesh_node.power.sleeper import ATTENTION_MS, SleepingNode

_DAY_MS = 86_400_000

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
    board.node.stay(now_us(), int(min(max(1000 * seconds, 0), _DAY_MS)))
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
        self._began_ms = -1  # of the sleep that the kernel is still to be told of
        own = (stay, start, witness)
        names = [command.__name__ for command in own]
        super().__init__(home, release, own + tuple(each for each in table if each.__name__ not in names))

    def turn(self) -> None:
        super().turn()
        node = self.node
        if self.cable.spoken_to:
            stay(self, ATTENTION_MS // 1000)
        if node.working or node.records or not (self.cable.is_idle() and self._sleep_ms()):
            return
        self.radio.stop()
        self._held = -1
        seconds = node.watch.asked_ms // 1000
        print("fieldmesh: asleep for %d s. RESET or `fieldmesh scan` keeps it awake." % seconds)
        time.sleep_ms(DRAIN_MS)
        self._sleep()
        self.radio.start()
        self._wake()

    def _nap_ms(self) -> int:
        """The last part of a sleep, in which a slow sensor converts. The sleep clock may run fast."""
        conversion_ms: int = getattr(self.sensor, "conversion_ms", 0)
        return conversion_ms + conversion_ms // 16 + 10 if conversion_ms else 0

    def _sleep_ms(self) -> int:
        """The rest of it; 0 if there is none. The board must never ask for 0, which would mean for ever."""
        return max(0, self.node.sleep_ms(now_us()) - self._nap_ms())

    def _sleep(self) -> None:
        if duration_ms := self._sleep_ms():
            self._began_ms = calendar_ms()
            machine.lightsleep(duration_ms)
            self._read_ahead()

    def _read_ahead(self) -> None:
        """Has a slow sensor take the coming epoch's reading while the radio is off."""
        if nap_ms := self._nap_ms():
            self.sensor.prepare(_DAY_MS, True)  # forgets any reading that no epoch took
            self.sensor.start()
            machine.lightsleep(nap_ms)
        if self.sensor.notice_ms:
            self.sensor.fetch()

    def _wake(self) -> None:
        if self._began_ms >= 0:
            self.node.wake(now_us(), calendar_ms() - self._began_ms)
            self._began_ms = -1

    def _prepare_sensor(self) -> int:
        """The kernel's clock may be set behind, so a node that stays awake is ready by the muster."""
        if not self.node.joined:
            return super()._prepare_sensor()
        return self.sensor.prepare(max(0, self.node.until_call_ms(now_us())), not self.node.working)


def run(home: str, release: "dict[str, Any]") -> None:
    main.run(home, release, SleepingBoard)
