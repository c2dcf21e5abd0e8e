"""What virtual boards cost: processor time for a reset, and for a network that polls and broadcasts.

Each board polls its radio and serial port every 2 ms and broadcasts 20 bytes every 30 ms. All hear all.
"""

import resource
import subprocess
import sys
import time
from contextlib import ExitStack, closing

from mpremote.transport_serial import SerialTransport

from benchmarks.support.bounds import Bounds
from fieldmesh_hil.virtual import VirtualBoards

ROUNDS = 100
ROUND_MS = 30
PROGRAM = f"""
import espnow, machine, network, select, sys, time
network.WLAN().active(True)
radio = espnow.ESPNow(); radio.config(rxbuf=4096); radio.active(True); radio.add_peer(b'\\xff' * 6)
def run(offset_ms):
    poll = select.poll(); poll.register(sys.stdin, select.POLLIN)
    dog, data, payload, sent = machine.WDT(timeout=60000), [None, bytearray(250)], bytes(20), 0
    due = time.ticks_add(time.ticks_ms(), offset_ms)
    while sent < {ROUNDS}:
        while radio.recvinto(data, 0):
            pass
        for _ in poll.ipoll(0):
            sys.stdin.read(1)
        if time.ticks_diff(time.ticks_ms(), due) >= 0:
            radio.send(b'\\xff' * 6, payload, False)
            due, sent = time.ticks_add(due, {ROUND_MS}), sent + 1
        dog.feed()
        time.sleep_ms(2)
"""


def children_cpu_s() -> float:
    """Counts processes that have ended, as a board's does at a reset."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def import_cpu_s() -> float:
    """A yardstick of this machine: the time for a new Python to import numpy."""
    before = children_cpu_s()
    subprocess.run([sys.executable, "-c", "import numpy"], check=True)
    return children_cpu_s() - before


def reset_cpu_s() -> float:
    with VirtualBoards(1) as (board,):
        board.reset()
        before = children_cpu_s()
        for _ in range(20):
            board.reset()
        return (children_cpu_s() - before) / 20


def network(count: int, start_s: float) -> tuple[float, float, float]:
    """Cores used by the boards and by their supervisor, and the share of frames received."""
    before = children_cpu_s()
    with VirtualBoards(count) as boards, ExitStack() as stack:
        ports = [stack.enter_context(closing(SerialTransport(port, timeout=60))) for port in boards.ports]
        for port in ports:
            port.enter_raw_repl(soft_reset=False)
            port.exec(PROGRAM)
        supervisor_s = time.process_time()
        for index, port in enumerate(ports):
            port.exec_raw_no_follow(f"run({index * ROUND_MS // count})")
        for port in ports:
            port.follow(60)
        supervisor_s = time.process_time() - supervisor_s
        received = sum(port.eval("radio.stats()[3]") for port in ports)
    run_s = ROUNDS * ROUND_MS / 1000
    boards_s = children_cpu_s() - before - count * start_s
    return boards_s / run_s, supervisor_s / run_s, received / (ROUNDS * count * (count - 1))


def main(bounds: Bounds) -> None:
    start_s = reset_cpu_s()
    print(f"a reset takes {start_s * 1000:.0f} ms of processor time")
    import_s = import_cpu_s()
    bounds.at_most("a reset, in imports,", start_s / import_s, 1.5)
    print("boards  cores: boards  supervisor  frames received")
    for count in (8, 25):
        boards, supervisor, received = network(count, start_s)
        print(f"{count:6}  {boards:13.2f}  {supervisor:10.2f}  {received:15.1%}")
        bounds.at_least(f"the share of frames that {count} boards received", received, 0.99)
        bounds.at_most(f"{count} boards: the supervisor's time over theirs", supervisor / boards, 1)
        bounds.at_most(f"{count} boards: a second of one board, in imports,", boards / count / import_s, 1.5)


if __name__ == "__main__":
    with Bounds() as bounds:
        main(bounds)
