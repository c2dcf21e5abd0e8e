"""What a host can ask of a running node. To add a command, write a function and list it in `TABLE`.

A command whose reply is lost comes again, so each must be harmless to repeat.
"""

import gc
import time
from binascii import b2a_base64

import machine

from fieldmesh_node import ticks
from fieldmesh_node.board.cable import identity

_LEASE_US = 2_000_000
_MOST_FED = 16
_SPOOL_BYTES = 16_000

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from fieldmesh_node.board.loop import Board


def _after(duration_us: int) -> int:
    return ticks.add(time.ticks_us(), duration_us)  # type: ignore[arg-type]


def status(board: "Board") -> "list[Any]":
    """In the order of the host's `Status`. Later releases add only at the end."""
    node = board.node
    since, then = board.since or (None, time.time())
    return identity(node.config.design, node.config.name) + [
        node.epoch if node.joined and node.epoch != ticks.MASK else None,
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
        board.claims.successor() if board.claims else "",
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
        board.history.close()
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


def witness(board: "Board") -> None:
    """Logs the kernel's inputs until the next reboot. A replay needs them from the very start."""
    from fieldmesh_node.witness import Spool, Witness  # costs memory, so only on request

    old = board.node
    if board.spool is not None:
        return
    if old.joined:
        raise ValueError("it has started")
    board.spool = Spool(_SPOOL_BYTES)
    board.node = Witness(old.config, b"", board._read, _after(0), old.resume, board.spool.add)
    board.node.seal, board.node.deadline = old.seal, old.deadline


def inputs(board: "Board", offset: int) -> "tuple[str, bool] | None":
    """The log from `offset` on, as base64, and whether it has overflowed."""
    if board.spool is None:
        return None
    return b2a_base64(board.spool.fetch(offset, 768)).decode().strip(), board.spool.overflowed


def update(board: "Board", name: str, *arguments: "Any") -> "Any":
    return board.updates().command(name, arguments)


TABLE: "tuple[Any, ...]" = (status, start, collect, log, reboot, silence, drop, feed, witness, inputs, update)
