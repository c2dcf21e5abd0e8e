"""The program that a deployed board runs: the loop, with the commands that it answers."""

import gc

# While code is loaded, garbage is collected often. It would otherwise leave the heap full of small holes.
gc.threshold(2048)

from fieldmesh_node.board import commands, heap  # noqa: E402
from fieldmesh_node.board.loop import Board  # noqa: E402

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def start(home: str, release: "dict[str, Any]", kind: "type[Board]" = Board) -> Board:
    board = kind(home, release, commands.TABLE)
    gc.threshold(-1)
    board.anchor = heap.grow(board.node.config.board.get("heap_bytes", 0))
    return board


def run(home: str, release: "dict[str, Any]", kind: "type[Board]" = Board) -> None:
    board = start(home, release, kind)
    print("fieldmesh: node %s of design %s" % (board.node.config.name, board.node.config.design))
    try:
        while True:
            board.turn()
    except Exception as error:
        board.anchor = None
        if isinstance(error, MemoryError):
            board.make_room()
        try:
            with open(home + "failure", "w") as file:  # for the next boot to report
                file.write(("%s: %s" % (type(error).__name__, error))[:100])
        except OSError:
            pass
        raise
    finally:
        board.history.close()
