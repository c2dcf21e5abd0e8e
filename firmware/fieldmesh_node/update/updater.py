"""A node's part in an update: it reports, fetches and unpacks the package, and switches when ordered to.

After the call that `summons` reads, a frame has: kind (u8), the sender's short address (u16), the count (u8)
and names of the reports that it acknowledges, and the body of its kind. That of an advert is:

    hops to the cable (u8), pages held (u16), the host's wish, and any order

The wish is the host's session (u8), the package's number (u32; 0 while the host is finding the nodes), and
the seconds between reports (u8; 0 dismisses the nodes). Each new stamp carries it outward from the cable.

While the kernel is at work, a node sends only within its own slot.
"""

import json
from binascii import a2b_base64, b2a_base64, crc32
from struct import pack, unpack_from

from fieldmesh_node import ticks
from fieldmesh_node.update import order, reports
from fieldmesh_node.update.package import FOLDER, PIECE_BYTES, PIECES, Package
from fieldmesh_node.update.spread import Spread
from fieldmesh_node.update.summons import CALL_SIZE
from fieldmesh_node.update.trial import UNDONE, put_on_trial
from fieldmesh_node.update.unpack import sweeping, unpacking

ADVERT, REPORT, REQUEST, PIECE = range(4)
_HEADER, _ADVERT, _WISH = "<BH", "<BH", "<BIB"
_HEADER_SIZE, _ADVERT_SIZE, _WISH_SIZE = 3, 3, 6
_BEAT_MS = 14  # between epochs; and as much again at random
_ADVERT_MS, _QUICK_ADVERT_MS = 800, 150  # the same
_QUICK_ADVERTS = 4  # after news
_WAVE_MS = 3000
_PARTING_MS = 3000  # in which a dismissal is passed on
_ROUNDS_PER_STEP = 6  # of work on the flash, each of which can cost the kernel a slot
_MOST_FOR_HOST = 4  # reports in one reply

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from fieldmesh_node.update.summons import Summons


class Updater:
    def __init__(self, summons: "Summons", now: int) -> None:
        self._summons, self._site, self._files = summons, summons.site, summons.files
        site, files = self._site, self._files
        self.wave = -1  # the stamp of the wish that it holds
        self._address = crc32(site.mac) & 0xFFFF
        self._wish, self._number, self._interval_s = b"", 0, 0
        self._package = Package(files, files.read(site.release.get("signer", "signer")))
        self._reports = reports.Reports(site.random)
        self._spread: "Spread | None" = None
        self._order: "order.Order | None" = None
        self._state, self._trouble = reports.WAITING, ""
        self._new: "dict[str, Any] | None" = None  # the release that has been unpacked
        self.job: "Any" = self._recovering()  # work on the flash, in steps
        self._beat_at = self._advert_at = self._report_at = self._wave_at = now
        self._news = self._rounds = self._serial = self._offered = 0
        self._reported: "Any" = None
        self._tidy = False

    def _floor(self) -> int:
        """No package up to this number is installed."""
        return int(self._site.release.get("number", 0))

    # Frames

    def hear(self, stamp: int, frame: bytes, now: int) -> None:
        at = CALL_SIZE + _HEADER_SIZE + 1
        if len(frame) < at:
            return
        kind, sender = unpack_from(_HEADER, frame, CALL_SIZE)
        end = at + reports.ACK_SIZE * frame[at - 1]
        self._reports.hear_acks(sender, frame[at:end])
        body, spread = frame[end:], self._spread
        if kind == ADVERT:
            self._hear_advert(stamp, sender, body, now)
        elif kind == REPORT:
            self._reports.hear_report(self._address, body)
        elif spread and kind == REQUEST:
            spread.hear_request(self._address, body)
        elif spread and kind == PIECE:
            try:
                spread.hear_piece(sender, body)
            except OSError as error:
                self._fail(error)

    def _hear_advert(self, stamp: int, sender: int, body: bytes, now: int) -> None:
        end = _ADVERT_SIZE + _WISH_SIZE
        if len(body) not in (end, end + order.SIZE):
            return
        hops, have = unpack_from(_ADVERT, body)
        wish, new_wave = body[_ADVERT_SIZE:end], self.wave < 0 or ticks.diff(stamp, self.wave) > 0
        if new_wave:
            self._take_wish(stamp, wish, now)
        if stamp == self.wave:
            self._reports.hear_route(sender, hops, new_wave)
        if wish == self._wish:
            if self._spread:
                self._spread.hear_offer(sender, have)
            if len(body) > end:
                self._take_order(body[end:], now)

    def _take_wish(self, stamp: int, wish: bytes, now: int) -> None:
        self.wave = stamp
        _, number, self._interval_s = unpack_from(_WISH, wish)
        if wish != self._wish:
            self._wish, self._report_at = wish, now
            self._announce(now)
        # An order that has been given stands. Otherwise nodes that missed this wish would switch alone.
        if number != self._number and self._state != reports.ORDERED:
            self._turn_to(number)
        if not self._interval_s:
            self._summons.dismiss(now, _PARTING_MS)

    def _turn_to(self, number: int) -> None:
        if self._state == reports.UNPACKING:
            self.stop_work()
        self._number, self._state, self._trouble = number, reports.WAITING, ""
        self._spread = self._order = self._new = None

    def _take_order(self, data: bytes, now: int) -> None:
        if self._order:
            self._order.hear(data, now)
        elif self._package.number == self._number and self._package.is_token(data[: order.TOKEN_BYTES]):
            self._order = order.Order(self._site.node, data, now)
            self._announce(now)

    def _announce(self, now: int) -> None:
        self._news, self._advert_at = _QUICK_ADVERTS, ticks.add(now, self._site.random(_QUICK_ADVERT_MS))

    def attend(self, now: int, spoke: bool) -> "bytes | None":
        """Does what is due, and returns the frame to send, if any, without its call and its tag."""
        if spoke:  # nothing that takes long, as the slot is about to begin
            self._rounds = min(self._rounds + 1, _ROUNDS_PER_STEP)
        elif self._state == reports.ORDERED and self._order and self._order.is_due(now):
            self._switch(self._order)
            return None
        elif self._site.node.working:
            if self.job and self._rounds == _ROUNDS_PER_STEP:
                self._step()
            return None
        elif ticks.diff(now, self._beat_at) < 0:
            return None
        elif self.job:
            self._step()
        self._beat_at = ticks.add(now, _BEAT_MS + self._site.random(_BEAT_MS))
        self._advance()
        if self.wave < 0:
            return None
        self._report(now)
        kind, body = self._choose(now, spoke)
        return pack(_HEADER, kind, self._address) + self._reports.take_acks() + body if body else None

    def _choose(self, now: int, spoke: bool) -> "tuple[int, bytes | None]":
        spread = self._spread
        self._reports.beat()
        if spread:
            spread.beat()
            if spread.have() != self._offered:
                self._offered = spread.have()
                self._announce(now)
                self._news = 1
        due = ticks.diff(now, self._advert_at) >= 0
        if not (due and (self._news or self._number)):
            if body := self._reports.report():
                return REPORT, body
            if spread and (body := spread.request()):
                return REQUEST, body
            if spread and (body := spread.piece()):
                return PIECE, body
            # A neighbour that sleeps is sure to listen only when the kernel speaks.
            calling = spoke and not self._number and hasattr(self._site.node, "watch")
            if not (due or calling or self._reports.owes_acks()):
                return ADVERT, None
        self._news = max(0, self._news - due)
        wait_ms = _QUICK_ADVERT_MS if self._news or not self._number else _ADVERT_MS
        self._advert_at = ticks.add(now, wait_ms + self._site.random(wait_ms))
        body = pack(_ADVERT, self._reports.hops, spread.have() if spread else 0) + self._wish
        return ADVERT, body + self._order.to_bytes(now) if self._order else body

    def _report(self, now: int) -> None:
        site, release, package = self._site, self._site.release, self._package
        state = reports.ON_TRIAL if self._summons.trial else self._state
        if not self._interval_s or (state == self._reported and ticks.diff(now, self._report_at) < 0):
            return
        self._reported, self._serial = state, (self._serial + 1) & 0xFF
        self._report_at = ticks.add(now, 750 * self._interval_s + site.random(500 * self._interval_s))
        hashes = [
            bytes.fromhex(release.get(role, "").partition("-")[2])
            for role in ("code", "config", "replay", "signer")
        ]
        fields = [
            site.mac,
            self._serial,
            self.wave,
            state | reports.PAUSED * site.paused,
            package.number,
            package.have,
            self._floor(),
        ]
        fields += [self._reports.hops, site.mpy, release.get("claim", 0), bytes.fromhex(release["design"])]
        trouble = self._trouble.encode() or (b"" if self._summons.trial else self._files.read(UNDONE))
        lines = site.chip.encode(), release["node"].encode()[: reports.NAME_BYTES], trouble
        report = pack(reports.LAYOUT, *(fields + hashes)) + b"\n".join(lines)
        self._reports.put(report[: reports.MOST_BYTES], own=True)

    # The package

    def _advance(self) -> None:
        """Begins whatever comes next, once the flash is free."""
        package, number = self._package, self._number
        if self.job or self._state in (reports.FAILED, reports.ORDERED):
            return
        if self._wish and not (self._interval_s or self._tidy or self._summons.trial):
            self._tidy, self._spread, self.job = True, None, self._tidying()
        if not (number and self._interval_s):
            return
        fresh = number > self._floor() and number >= package.number and not self._summons.trial
        if self._spread is None or fresh > self._spread.fetching:
            self._tidy, self._spread = False, Spread(package, number, fresh, self._site.random)
        if self._state == reports.WAITING and fresh and package.number == number and package.is_whole():
            self._state, self.job = reports.UNPACKING, self._unpacking()
        elif self._state == reports.READY and self._order:
            self._state = reports.ORDERED

    def _step(self) -> None:
        self._rounds = 0
        try:
            next(self.job)
        except StopIteration:
            self.job = None
        except MemoryError:
            raise
        except Exception as error:  # a flash that fails can make anything of a package
            self.job = None
            self._fail(error)

    def stop_work(self) -> None:
        if self.job:
            self.job.close()
        self.job = None

    def _fail(self, error: Exception) -> None:
        """Gives back the room on the flash, which the log needs."""
        full = isinstance(error, OSError) and error.args[:1] == (28,)
        self._trouble = "its flash is full" if full else "%s: %s" % (type(error).__name__, error)
        self._spread = self._order = self._new = None
        if self._state != reports.FAILED:
            self.stop_work()
            self._state, self.job = reports.FAILED, self._tidying(True)

    def _recovering(self) -> "Iterator[None]":
        while self._package.recover():
            yield

    def _unpacking(self) -> "Iterator[None]":
        if entry := self._package.entry_of(self._site.mac):
            release = dict(self._site.release)
            yield from unpacking(self._package, entry, self._files, release)
            self._new = release
        self._state = reports.READY

    def _tidying(self, failed: bool = False) -> "Iterator[None]":
        """A package that has not been installed stays, so that its update can be resumed."""
        if failed or self._package.number <= self._floor():
            self._package.forget()
            yield from sweeping(self._files, [self._site.release])
            if FOLDER in self._files.names():
                yield from self._files.removing(FOLDER)

    def _switch(self, given: "order.Order") -> None:
        summons, release, new = self._summons, self._site.release, self._new
        self._state, self._spread, self._new = reports.WAITING, None, None
        try:
            if new:
                put_on_trial(self._files, new)
                summons.restart, summons.last_epoch = True, given.epoch
                summons.keep_stamp()
            # Whether or not its trial passes, this package and all before it are now refused.
            release["number"] = self._number
            self._files.replace("current", json.dumps(release).encode())
        except OSError as error:
            self._fail(error)
        self._reported = None

    def may_leave(self, now: int) -> bool:
        """Asked once the host has gone. What has been ordered is still seen through."""
        if self._interval_s or not self._wish:
            self._take_wish(self.wave, pack(_WISH, 0, 0, 0), now)
        return self._tidy and not self.job

    # The cable

    def call(self, now: int, clock: int, session: int, number: int, interval_s: int, *given: "Any") -> "Any":
        """The host's wish, and perhaps a token in hex and the milliseconds until the switch.

        Returns the stamp, the pages held, and some reports in base64.
        """
        summons, wish = self._summons, pack(_WISH, session, number, interval_s)
        if wish != self._wish or (interval_s and ticks.diff(now, self._wave_at) >= 0):
            summons.advance(clock, now)
            self._take_wish(summons.stamp, wish, now)
            self._wave_at, self._reports.hops = ticks.add(now, _WAVE_MS), 0
        if given:
            self._take_order(pack(order.LAYOUT, bytes.fromhex(given[0]), given[1], 0, order.NO_EPOCH), now)
        queue = self._reports.queue
        taken = [b2a_base64(queue.pop(0)).decode().strip() for _ in range(min(len(queue), _MOST_FOR_HOST))]
        return [self.wave, self._spread.have() if self._spread else None, taken]

    def put(self, now: int, page: int, index: int, text: str) -> "int | None":
        """A piece in base64. Returns the pages held, or None if it takes none just now."""
        piece, spread = a2b_base64(text), self._spread
        if len(piece) != PIECE_BYTES or not 0 <= index < PIECES:
            raise ValueError("not a piece")
        try:
            if spread:
                spread.take(page, index, piece)
        except OSError as error:
            self._fail(error)
        return spread.have() if spread and self._spread else None
