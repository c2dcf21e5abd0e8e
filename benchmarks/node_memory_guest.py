"""Runs under MicroPython for node_memory.py: the real board loop, with the least hardware that will do.

Time passes only when the loop waits. Every neighbour repeats the node's own payload back to it, and the
first also offers a route to a cable and acknowledges its records.
"""

import gc
import json
import sys
from binascii import b2a_base64
from struct import pack_into


class Hardware:
    """Stands for the modules machine, network, espnow, select and time, and for all that they make."""

    MAX_DATA_LEN = 250
    STA_IF = AP_IF = PM_NONE = MODE_11B = MODE_11G = MODE_11N = POLLIN = 0
    peers_table = ()
    now_us = 0
    owed = 0  # neighbours that have yet to answer the latest frame
    board = header = sent = None

    def itself(self, *arguments, **keywords):
        return self

    WDT = WLAN = ESPNow = poll = feed = active = config = disconnect = add_peer = register = itself

    def stats(self):
        return 0, 0, 0, 0, 0

    def unique_id(self):
        return bytes(6)

    def reset(self):
        raise MemoryError("it would have to pause")

    def reset_cause(self):
        return 1

    def ticks_us(self):
        return self.now_us & 0x3FFFFFFF

    def ticks_ms(self):
        return self.now_us // 1000 & 0x3FFFFFFF

    time = ticks_ms

    def ticks_diff(self, later, earlier):
        return later - earlier

    def sleep_us(self, duration):
        self.now_us += duration

    def sleep_ms(self, duration):
        self.now_us += 1000 * duration

    def ipoll(self, timeout_ms):
        self.now_us += 1000 * timeout_ms
        return ()

    def send(self, to, frame, sync):
        node = self.board.node
        if header := node.seal.open(frame):
            self.sent, self.header, self.owed = frame, header, len(node.config.neighbours)

    def recvinto(self, arrival, timeout_ms):
        if not self.owed:
            return 0
        self.owed -= 1
        node, header = self.board.node, self.header
        end = HEADER_SIZE + header[PAYLOAD_SIZE]
        frame = arrival[1]
        frame[:] = self.sent
        if not self.owed:
            batch = frame[end + 6] if len(frame) > end + 8 else 0
            frame[end:] = bytes(11)
            pack_into(
                "<HHHBBHB", frame, end, header[EPOCH] & 0xFFFF, 0, 0xFFFF, 0, 1, node.config.node, batch
            )
            end += 11
        frame[:] = node.seal.close(frame, end, node.config.neighbours[self.owed], *header[EPOCH:])
        arrival[3] = self.ticks_ms()
        return len(frame)


def live():
    gc.collect()
    return gc.mem_alloc()


home, rounds = sys.argv[1], int(sys.argv[2])
hardware = Hardware()
for name in ("machine", "network", "espnow", "select", "time"):
    sys.modules[name] = hardware
sys.path[:] = [home + "code"]
release = {"config": "config", "key": "key", "replay": "replay", "history": "history", "first": 0}
release.update(code="code", signer="signer", design="00" * 8, node="1")
samples = [0] * 20
before = live()

from fieldmesh_node.frame import EPOCH, HEADER_SIZE, PAYLOAD_SIZE  # noqa: E402

if not rounds:
    from fieldmesh_node import config
    from fieldmesh_node.node import Node

    with open(home + "config", "rb") as file:
        node = Node(config.decode(file.read()), b"key", None, 0)
    print("=", live() - before)
    sys.exit()

from fieldmesh_node.board.main import start  # noqa: E402

board = hardware.board = start(home, release)
done = epoch = 0
for sample in range(len(samples)):
    # Sampled at the same point of an epoch, since records wait in memory for part of one.
    while done < rounds * (sample + 1) // len(samples) or board.node.epoch == epoch:
        epoch = board.node.epoch
        board.turn()
        done = board.sent
    epoch = board.node.epoch
    samples[sample] = live() - before
if rounds < 0:  # the node takes a package through its cable, and unpacks it
    summons, most, index = board.updates().summons, 0, 0
    while not (summons.updater and summons.updater._new):
        reply = summons.command("call", (1, 1, 1, 1), hardware.ticks_ms())
        if reply and reply[1] is not None:
            with open(home + "package", "rb") as file:
                file.seek(144 * (24 * reply[1] + index))
                if piece := file.read(144):
                    summons.command("put", (reply[1], index, b2a_base64(piece)), 0)
                    index, most = (index + 1) % 24, max(most, live() - before - samples[-1])
        for _ in range(10):
            board.turn()
    print("\n=", most)
    sys.exit()
print()  # a record may be half printed
print("=", json.dumps({"stand_ins": before, "live": samples, "rounds": done, "heard": board.heard}))
