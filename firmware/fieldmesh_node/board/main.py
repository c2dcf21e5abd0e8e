"""The program that a deployed board runs: the loop, with the commands that it answers."""

import gc

from fieldmesh_node.board import commands, heap
from fieldmesh_node.board.loop import Board

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def run(home: str, release: "dict[str, Any]", kind: "type[Board]" = Board) -> None:
    gc.collect()  # what the imports left would otherwise lie between the node's arrays
    board = kind(home, release, commands.TABLE)
    board.anchor = heap.grow()
    print("fieldmesh: node %s of design %s" % (board.node.config.name, board.node.config.design))
    try:
        while True:
            board.turn()
    finally:
        board.history.close()
