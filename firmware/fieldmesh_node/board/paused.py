"""The program of a board with too little memory to measure and be updated at once. It lasts for one update.

It holds no task, sensor, app or means to sleep, and its kernel never joins the network.
"""

from fieldmesh_node import ticks
from fieldmesh_node.board import main
from fieldmesh_node.board.loop import Board
from fieldmesh_node.contract import NodeTask as Task  # noqa: F401  # for the kernel to load
from fieldmesh_node.node import Node
from fieldmesh_node.sensors import none  # noqa: F401  # so that a release has it

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from fieldmesh_node.config import Config
    from fieldmesh_node.frame import Buffer


class IdleNode(Node):
    def poll(self, now: int) -> None:
        self.deadline = ticks.add(now, 1_000_000)

    def receive(self, frame: "Buffer", now: int) -> None:
        pass


class PausedBoard(Board):
    kernel = IdleNode
    paused = True

    def _adapt(self, settings: "Config") -> None:
        settings.task, settings.app, settings.params = "user:" + __name__, None, {}
        settings.board["sensor"] = {"driver": "none"}


def run(home: str, release: "dict[str, Any]") -> None:
    main.run(home, release, PausedBoard)
