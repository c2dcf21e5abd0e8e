"""Answers a host's call: keeps the node awake, passes the call on, and runs the updater while it lasts.

Every frame of an update begins with UPDATE, its version (u8) and a stamp (u32), and ends with a tag under the
network key that does not depend on any design. The node with the cable advances the stamp every few
seconds. Only a stamp beyond the latest, which is kept on flash, calls a node, so a recording keeps none up.

A board that runs out of memory is *short*. It restarts as the program PAUSED for the length of an update, and
its release says so from then on.

Times are millisecond ticks that wrap at 2^30.
"""

import gc
import sys
from struct import pack, unpack_from

from fieldmesh_node import ticks
from fieldmesh_node.config import PAUSED
from fieldmesh_node.frame import ANY_DESIGN, MAX_SIZE, TAG_SIZE, UPDATE, UPDATE_VERSION, Seal, airtime_us

CALL_SIZE = 6
_CALL = "<BBI"
_LIFE_MS = 45_000  # after the latest new stamp
_AWAKE_MS = 10_000  # ahead, as a kernel counts its time only at each beacon
_LOAD_MS = 8000  # for which loading the updater waits for the end of an epoch's work
_OWN_FRAMES = 2  # at least, between two that are replaced
_GUARD_US = 300
_OLDEST = 20  # stamps behind the latest that a frame may be
_PACKAGE = "fieldmesh_node.update"
_ON_DEMAND = ("updater", "order", "package", "reports", "spread", "unpack")

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from fieldmesh_node.frame import Buffer
    from fieldmesh_node.update.files import Files


class Summons:
    """`site` is the board, or the emulator's stand-in for one. It has:

    node, release   the kernel, and what the launcher read
    mac, chip, mpy  the address, the chip's name, and the version of bytecode that it reads
    paused          whether it runs the program PAUSED
    random(n)       an integer below n
    failure()       why the user's own code did not start, or ""
    load()          the class `updater.Updater`

    Once `restart` is set, the owner must keep the records up to epoch `last_epoch` and reset the board.
    """

    def __init__(self, site: "Any", files: "Files", now: int) -> None:
        self.site, self.files = site, files
        self.restart = False
        self.last_epoch: "int | None" = None
        self.updater: "Any" = None
        self._seal = Seal(files.read(site.release["key"]), ANY_DESIGN)
        kept = files.read("called")
        self.stamp: int = unpack_from("<I", kept, 1)[0] if len(kept) == 5 and kept[0] == 1 else -1
        self._called_at, self._until = now, ticks.add(now, _LIFE_MS)
        self._host_is_there = False
        self._waiting: "bytes | None" = None  # for a slot that has room
        self._own_frames = 0
        self._short = "short" in site.release or b"MemoryError" in files.read("undone")
        self.trial: "Any" = None
        if "trial" in site.release:
            from fieldmesh_node.update.trial import Trial

            self.trial = Trial(site, files, now)
        if site.paused:
            site.release["short"] = 1
        self.active = bool(site.paused or self.trial)

    def needs_room(self) -> bool:
        """Whether a few kilobytes in one piece are about to be needed."""
        return self.active and (self.updater.job is not None if self.updater else not self._short)

    def advance(self, clock: int, now: int) -> None:
        """Makes a new stamp: the host's clock in seconds, unless that is behind."""
        clock &= ticks.MASK
        self._call(clock if self._is_new(clock) else ticks.add(self.stamp, 1), now)

    def _is_new(self, stamp: int) -> bool:
        return self.stamp < 0 or ticks.diff(stamp, self.stamp) > 0

    def _call(self, stamp: int, now: int) -> None:
        if not self.active:
            self.active, self._called_at = True, now
        self.stamp, self._until, self._host_is_there = stamp, ticks.add(now, _LIFE_MS), True

    def dismiss(self, now: int, delay_ms: int) -> None:
        self._until = ticks.add(now, delay_ms)

    def command(self, name: str, arguments: "tuple[Any, ...]", now: int) -> "Any":
        """From the cable: `about`, or the updater's `call` or `put`, which give None until it is loaded."""
        config = self.site.node.config
        if name == "about":
            sleeps = "muster_rounds" in getattr(config, "power", ())
            timing = [config.round_us, config.rounds, config.period_rounds * sleeps]
            return [self.site.mac.hex(), self.site.release["key"], config.board["channel"]] + timing
        if name not in ("call", "put"):
            raise ValueError("no such step of an update")
        if self.updater:
            return self._guarded(lambda: getattr(self.updater, name)(now, *arguments))
        if name == "call" and not (self.active and self._host_is_there):
            self.advance(arguments[0], now)
        return None

    def hear(self, frame: "Buffer", now: int) -> None:
        end = len(frame) - TAG_SIZE
        if not CALL_SIZE <= end <= MAX_SIZE - TAG_SIZE:
            return
        content = bytes(frame[:end])
        _, _, stamp = unpack_from(_CALL, content)
        if stamp > ticks.MASK or self._seal.signed(content) != frame:
            return
        if self._is_new(stamp):
            self._call(stamp, now)
        if self.updater and end > CALL_SIZE and ticks.diff(self.stamp, stamp) <= _OLDEST:
            self._guarded(lambda: self.updater.hear(stamp, content, now))

    def beside(self, own: bytes, now: int) -> "tuple[bytes, ...]":
        """The frames for this slot, given the kernel's. Call it while `active`.

        A frame that does not fit behind the kernel's takes its place, though in few rounds: that is loss.
        """
        frame, self._waiting = self._waiting or self._turn(now, True), None
        self._own_frames = min(self._own_frames + 1, _OWN_FRAMES + 1)
        if frame is None:
            return (own,)
        if airtime_us(len(own)) + airtime_us(len(frame)) + _GUARD_US <= self.site.node.config.slot_width_us:
            return own, frame
        if self._own_frames <= _OWN_FRAMES:
            self._waiting = frame
            return (own,)
        self._own_frames = 0
        return (frame,)

    def attend(self, now: int) -> "bytes | None":
        """Call it often while `active`. Returns a frame to send at once."""
        if self._waiting and not self.site.node.working:
            frame, self._waiting = self._waiting, None
            return frame
        return self._turn(now, False)

    def _turn(self, now: int, spoke: bool) -> "bytes | None":
        node, updater = self.site.node, self.updater
        watch = getattr(node, "watch", None)
        if watch:
            watch.stay_ms = max(watch.stay_ms, _AWAKE_MS)
        if self.trial and not spoke and self.trial.has_passed(now) and (updater or self._short):
            self.trial.keep()
            self.trial = None
        if updater is None and spoke:
            return self._sealed(self.stamp, b"")
        over = not (spoke or self.trial) and ticks.diff(now, self._until) > 0
        if over and (updater is None or updater.may_leave(now)):
            self._leave()
            return None
        if updater is None:
            self._prepare(now)
            return None
        body = self._guarded(lambda: updater.attend(now, spoke))
        return self._sealed(updater.wave, body) if body else None

    def _prepare(self, now: int) -> None:
        """Loading takes a board several rounds, and the neighbours may be about to sleep, so it waits."""
        site, node = self.site, self.site.node
        at_work = node.config.period_rounds and node.joined and not node.resting()
        if at_work and ticks.diff(now, self._called_at) <= _LOAD_MS:
            return
        if site.paused or not self._short:
            self.updater = self._guarded(lambda: site.load()(self, now))
        elif self._host_is_there and not self.trial:
            self._pause()

    def _pause(self) -> None:
        try:
            self.files.write("once", PAUSED.encode())
            self.restart = True
        except OSError:
            self.active = False
        self.keep_stamp()

    def _sealed(self, stamp: int, body: bytes) -> bytes:
        return self._seal.signed(pack(_CALL, UPDATE, UPDATE_VERSION, stamp) + body)

    def _guarded(self, action: "Any") -> "Any":
        try:
            return action()
        except MemoryError:
            self._short = True
            self._unload()
            return None

    def keep_stamp(self) -> None:
        try:
            self.files.write("called", pack("<BI", 1, self.stamp & ticks.MASK))
        except OSError:
            pass

    def _leave(self) -> None:
        self._unload()
        self.active, self.restart = False, self.site.paused
        self.keep_stamp()

    def _unload(self) -> None:
        updater, self.updater, self._waiting = self.updater, None, None
        if updater:
            updater.stop_work()
        del updater
        if sys.implementation.name == "micropython":
            for name in _ON_DEMAND:
                if sys.modules.pop(_PACKAGE + "." + name, None):
                    try:
                        delattr(sys.modules[_PACKAGE], name)
                    except AttributeError:
                        pass
            gc.collect()
