"""Runs under MicroPython: a relay and a leaf on littlefs images take an update and pass their trial.

At every write it boots the board's own main.py on what a power cut halfway through that write would leave,
and prints what that starts: the design, whether on trial, and a hash over all of its files.
"""

import gc
import json
import os
import sys
from binascii import b2a_base64
from hashlib import sha256

import vfs

BLOCK, BLOCKS = 4096, 96
folder = sys.argv[1]


def read(path):
    with open(path, "rb") as file:
        return file.read()


def walk(path):
    if not os.stat(path)[0] & 0x4000:
        return [path]
    return [found for name in os.listdir(path) for found in walk(path + "/" + name)]


class Anything:
    """The module machine, a kernel between epochs, and its config and neighbours."""

    joined, working, epoch, round, resume, period_rounds, rounds = True, False, 0, 0, 0, 1000, 16
    round_us, listen_us, beacon_rounds, beacon_turns, design = 30_000, 0, 1, 1, "0000"

    def __init__(self):
        self.config = self.neighbours = self

    def WDT(self, timeout):
        pass

    def resting(self):
        return True

    def none_heard(self):
        return False

    def is_past(self, epoch):
        return True

    def run(self, home, release):
        self.started = release


sys.modules["machine"] = sys.modules["program"] = program = Anything()
launcher = read(folder + "/main.py").decode()

from fieldmesh_node.board.update import inflate  # noqa: E402
from fieldmesh_node.update.files import Files  # noqa: E402
from fieldmesh_node.update.summons import Summons  # noqa: E402
from fieldmesh_node.update.updater import Updater  # noqa: E402


def boot(home):
    program.started, path = None, sys.path[:]
    exec(launcher.replace('"/fieldmesh/"', repr(home)), {})
    sys.path[:] = path
    return program.started


class Flash:
    def __init__(self, image, name=None):
        self.image, self.name = memoryview(image), name

    def readblocks(self, block, buffer, offset=0):
        at = block * BLOCK + offset
        buffer[:] = self.image[at : at + len(buffer)]

    def writeblocks(self, block, data, offset=0):
        at, half = block * BLOCK + offset, len(data) // 2
        self.image[at : at + half] = data[:half]
        if self.name:
            self.look()
        self.image[at : at + len(data)] = data

    def ioctl(self, request, argument):
        if request == 6:
            self.writeblocks(argument, b"\xff" * BLOCK)
        return {4: BLOCKS, 5: BLOCK}.get(request, 0)

    def look(self):
        left.image[:] = self.image
        vfs.mount(vfs.VfsLfs2(left), "/cut")
        release = boot("/cut/")
        paths = [
            path for role in ("code", "config", "key", "signer") for path in walk("/cut/" + release[role])
        ]
        digest = sha256(b"".join(sorted(sha256(read(path)).digest() for path in paths))).digest().hex()
        print(json.dumps([self.name, release["design"], "trial" in release, digest]))
        vfs.umount("/cut")


left = Flash(bytearray(BLOCK * BLOCKS))


class Board:
    chip, mpy, paused = "ESP32", 6, False

    def __init__(self, name, number):
        self.home, self.mac, self.flash = (
            "/" + name + "/",
            bytes([number] * 6),
            Flash(bytearray(BLOCK * BLOCKS)),
        )
        vfs.VfsLfs2.mkfs(self.flash)
        vfs.mount(vfs.VfsLfs2(self.flash), self.home[:-1])
        for path in walk(folder + self.home[:-1]):
            Files(self.home, None).write(path[len(folder + self.home) :], read(path))
        self.flash.name = name
        self.start(0)

    def start(self, now):
        self.node, self.release = Anything(), boot(self.home)
        self.summons = Summons(self, Files(self.home, inflate), now)
        self.node.resume = 1

    def random(self, below):
        return now * 7919 % 1009 % below

    def failure(self):
        return ""

    def load(self):
        return Updater


now = 0
boards = relay, leaf = Board("relay", 1), Board("leaf", 2)
pages, (number, token, design) = read(folder + "/package"), json.loads(read(folder + "/order"))


def run_until(condition, *wish):
    global now
    index = 0
    while not all(condition(board) for board in boards):
        now += 20
        assert now < 200_000, "the update is stuck"
        reply = relay.summons.command("call", wish, now) if wish else None
        at = 144 * (24 * reply[1] + index) if reply and reply[1] is not None else len(pages)
        if at < len(pages):
            relay.summons.command("put", (reply[1], index, b2a_base64(pages[at : at + 144])), now)
            index = (index + 1) % 24
        for board, other in ((relay, leaf), (leaf, relay)):
            if board.summons.active and (frame := board.summons.attend(now)):
                other.summons.hear(frame, now)
            if board.summons.restart:
                board.start(now)
        gc.collect()


run_until(lambda board: board.summons.updater and board.summons.updater._new, 1, 1, number, 1)
run_until(
    lambda board: board.release["design"] == design and "trial" not in board.release,
    1,
    1,
    number,
    1,
    token,
    1000,
)
run_until(lambda board: not board.summons.active)
for board in boards:
    board.flash.look()
    assert "update" not in os.listdir(board.home)
