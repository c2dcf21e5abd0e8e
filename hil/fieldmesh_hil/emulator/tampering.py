"""Faults in single frames: what a receiver gets in place of, or beside, a frame that reached it."""

from collections import deque
from random import Random

import numpy as np

from fieldmesh.contract import Design
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_node import ticks
from fieldmesh_node.frame import HEADER_SIZE, TAG_SIZE, Seal

_RECENT, _OLD = 16, 16  # frames kept per sender to send again


class Tampering:
    """Extra frames are handed straight to the receiver: they take no airtime and collide with nothing."""

    def __init__(self, design: Design, key: bytes, random: Random) -> None:
        self._design, self._random = design, random
        self._wrong_key = Seal(b"not the network's key", design.id)
        self._wrong_design = Seal(key, f"{int(design.id, 16) ^ 0xFFFF << 48:016x}")
        self._recent = [deque[bytes](maxlen=_RECENT) for _ in design.network.ids]
        self._old: list[list[bytes]] = [[] for _ in design.network.ids]
        self.active: dict[Fault, set[tuple[int, int]]] = {}  # with the links that each acts on

    def start(self, fault: Fault) -> None:
        senders, receivers = self._design.network.delivery.tocoo().coords
        touched = fault.touches(self._design.network, senders, receivers)
        self.active[fault] = set(map(tuple, np.column_stack([senders, receivers])[touched].tolist()))

    def overhear(self, sender: int, frame: bytes) -> None:
        self._recent[sender].append(frame)
        old = self._old[sender]
        if len(old) < _OLD:
            old.append(frame)
        elif self._random.random() < 0.02:
            old[self._random.randrange(_OLD)] = frame

    def deliveries(
        self, sender: int, receiver: int, frame: bytes, header: tuple[int, ...]
    ) -> list[tuple[int, bytes]]:
        """Each with its delay in microseconds."""
        random, round_us = self._random, self._design.timing.round_us
        delay, genuine, before, after = 0, frame, [], []
        for fault, links in self.active.items():
            if (sender, receiver) not in links or random.random() >= (
                1 if fault.share is None else fault.share
            ):
                continue
            if fault.kind == "duplicate":
                after.append((random.randrange(2 * round_us), frame))
            elif fault.kind == "late":
                delay = random.randrange(round_us // 2, 4 * round_us)
            elif fault.kind == "damage":
                genuine = self._damaged(frame)
            elif fault.kind == "replay":
                heard = [*self._recent[sender], *self._old[sender]]
                before += [(0, random.choice(heard))] if heard else []
            else:
                before.append((0, self._forged(frame, header, fault.kind == "foreign")))
        return [*before, (delay, genuine), *after]

    def _damaged(self, frame: bytes) -> bytes:
        at = self._random.randrange(1, len(frame))
        if self._random.random() < 0.2:
            return frame[:at]
        return frame[:at] + bytes([frame[at] ^ 1 << self._random.randrange(8)]) + frame[at + 1 :]

    def _forged(self, frame: bytes, header: tuple[int, ...], foreign: bool) -> bytes:
        """A well-formed frame with a made-up payload, for this very round or for a time ahead."""
        _, _, sender, epoch, *rest = header
        content = bytearray(frame[:HEADER_SIZE] + self._random.randbytes(len(frame) - HEADER_SIZE - TAG_SIZE))
        seal = self._wrong_design if foreign else self._wrong_key
        return seal.close(
            content, len(content), sender, ticks.add(epoch, self._random.choice((0, 0, 1, 1000))), *rest
        )
