"""The half of kernel_round.py that runs under MicroPython."""

import gc
import io
import sys
import time
from array import array
from struct import pack_into

sys.path.insert(0, sys.argv[1])

from fieldmesh_node import config, contract, frame
from fieldmesh_node.node import Node

ROUNDS = 30
with open(sys.argv[2], "rb") as file:
    SETTINGS = config.decode(file.read())
contract.load(SETTINGS)  # compiling needs more heap than running, so it comes before the frames
SEAL = frame.Seal(b"key", SETTINGS.design)


def neighbours_frame(sender, round):
    content = bytearray(frame.MAX_SIZE)
    pack_into("<ii", content, frame.HEADER_SIZE, (round + 1) * 1000 * sender, 0)
    return SEAL.close(content, frame.HEADER_SIZE + 8, sender, 0, round, 0, 0, 0, 0, 8)


# In one piece, as in the radio's buffer: frames strewn over the heap would slow its allocator.
SIZE = len(neighbours_frame(1, 0))
gc.collect()
AIR = io.BytesIO(SIZE * 16 * ROUNDS)
for k in range(16 * ROUNDS):
    AIR.write(neighbours_frame(SETTINGS.neighbours[k % 16], k // 16))


def kernel():
    node = Node(SETTINGS, b"key", lambda epoch: [21.0], 0)
    data = bytearray(SIZE)
    AIR.seek(0)
    yield
    for round in range(ROUNDS):
        start = round * SETTINGS.round_us
        for _ in range(16):
            AIR.readinto(data)
            node.receive(data, start + 1000)
        assert node.poll(start + SETTINGS.round_us - 1)
        yield
    assert min(node.neighbours.heard) == ROUNDS


def tags_alone():
    from hashlib import sha256

    hashed = bytes(66 + SIZE - frame.TAG_SIZE)
    yield
    for _ in range(ROUNDS):
        for _ in range(17):
            sha256(hashed).digest()
        yield


def bare():
    weights = array("f", [-0.05] * 16)
    sums, counted, guess, age = (array("i", [0] * 16) for _ in range(4))
    x, c, y, total = 1.0, 0.0, 1.0, 0
    yield
    for _ in range(ROUNDS):
        q = round(x * 65536)
        total = (total + q) & 0x1FFFFFFF
        m = 0.0
        for j in range(16):
            owed = ((sums[j] - counted[j] + 0x10000000) & 0x1FFFFFFF) - 0x10000000
            guess[j] += (owed - guess[j]) // (age[j] + 1)
            age[j] = 0
            counted[j] = (counted[j] + owed) & 0x1FFFFFFF
            m += weights[j] * (owed - q)
        m /= 65536
        v = x + c - 0.9 * m
        c -= 0.4 * m
        x = v + max(-0.2, min(0.2, 0.15 * (y - v)))
        yield


def measure(work):
    """Microseconds and bytes per round. Time includes collecting garbage in a heap of a board's size."""
    fastest, allocated = (
        array("i", [10**9] * ROUNDS),
        0,
    )  # by round: a busy computer interrupts any longer run
    for _ in range(1000):
        gc.collect()
        steps = work()
        next(steps)
        gc.collect()
        for round in range(ROUNDS):
            began = time.ticks_us()
            next(steps)
            fastest[round] = min(fastest[round], time.ticks_diff(time.ticks_us(), began))
        for _ in steps:  # its closing checks
            pass
    gc.collect()
    steps = work()
    next(steps)
    for _ in range(ROUNDS):
        gc.collect()
        before = gc.mem_alloc()
        next(steps)
        allocated += gc.mem_alloc() - before
    return sum(fastest) / ROUNDS, allocated / ROUNDS


base = measure(bare)
print(f"{'Per round':34}{'us':>8}{'ratio':>7}{'bytes':>8}{'ratio':>7}")
for name, (us, size) in (
    ("the arithmetic in a bare loop", base),
    ("SHA-256 for 17 tags, alone", measure(tags_alone)),
    ("the kernel", measure(kernel)),
):
    print(f"{name:34}{us:8.1f}{us / base[0]:7.1f}{size:8.0f}{size / base[1]:7.1f}")
