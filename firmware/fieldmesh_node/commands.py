"""What a host can ask of a running node. To add a command, write a function and list it in `TABLE`.

A command whose reply is lost comes again, so each must be harmless to repeat.
"""

import gc
import time

import machine

from fieldmesh_node import ticks
from fieldmesh_node.cable import identity

_LEASE_US = 2_000_000
_MOST_FED = 16

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from fieldmesh_node.board import Board


def _after(duration_us: int) -> int:
    return ticks.add(time.ticks_us(), duration_us)  # type: ignore[arg-type]


def status(board: "Board") -> "list[Any]":
    """In the order of the host's `Status`. Later releases add only at the end."""
    node = board.node
    since, then = board.since or (None, time.time())
    return identity(node.config.design, node.config.name) + [
        node.epoch if node.joined else None,
        node.round,
        node.resume,
        since,
        time.time() - then,
        board.history.boots,
        machine.reset_cause(),
        board.lease is not None,
        board.sent,
        board.heard,
        board.dropped,
        board.radio.driver.stats()[4],
        board.radio.restarts,
        board.history.errors,
        gc.mem_free(),
        board.sensor.fault,
    ]


def start(board: "Board", listen: bool) -> None:
    """Ends the wait after a deploy. Only with `listen` does it first look for a running network."""
    node = board.node
    if not node.joined:
        node.deadline = _after(node.config.listen_us if listen else 0)


def collect(board: "Board", on: bool, intact: bool) -> "list[Any]":
    node = board.node
    board.lease = _after(_LEASE_US) if on else None
    node.relay.collect(on, node.epoch)
    return [board.cable.confirm(intact), board.history.boots]


def log(board: "Board", segment: int, offset: int) -> "tuple[int, int, str]":
    # No more than the line carries before the node's next slot.
    return board.history.read(segment, offset, min(max(board.spare_us() // 128, 64), 384))


def reboot(board: "Board", boots: int) -> int:
    """Resets, without a reply, if this is still boot number `boots`."""
    if boots == board.history.boots:
        machine.reset()
    return board.history.boots


def silence(board: "Board", on: bool) -> None:
    board.silent = on


def drop(board: "Board", share: float) -> None:
    board.drop = int(share * 65536)


def feed(board: "Board", epoch: int, values: "list[float | None] | None") -> None:
    resume = board.node.resume
    board.fed = {key: value for key, value in board.fed.items() if ticks.diff(key, resume) >= 0}
    if ticks.diff(epoch, resume) < 0:
        raise ValueError("epoch %d has begun" % epoch)
    if len(board.fed) >= _MOST_FED and epoch not in board.fed:
        raise ValueError("%d readings are waiting" % _MOST_FED)
    board.fed[epoch] = [float("nan" if value is None else value) for value in values] if values else None


TABLE: "tuple[Any, ...]" = (status, start, collect, log, reboot, silence, drop, feed)
