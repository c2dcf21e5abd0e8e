"""The heap of a node with 16 neighbours under real MicroPython: python -m benchmarks.node_memory [ROUNDS]

The node is what `deploy` puts on a board, precompiled: board loop, kernel, the field task with a Huber
cost, replayed readings, relay and flash log. Figures are for the 64-bit interpreter, whose heap blocks and
pointers are twice a board's.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import mpy_cross

from benchmarks.support.bounds import Bounds
from fieldmesh.fleet.releases import Releases
from fieldmesh.fleet.selftest import example
from fieldmesh.fleet.update.census import Report
from fieldmesh.fleet.update.packing import Packer
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.provision.signer import make_signer
from fieldmesh_node import record
from fieldmesh_node.frame import RING_BYTES
from fieldmesh_node.update import reports

NEIGHBOURS = 16
BOARD_SHARE = 0.72  # of these figures, on a 32-bit build with single-precision floats


def prepare(folder: Path) -> int:
    """Lays a node's files out in `folder`, and returns the heap that its design allows for."""
    count = NEIGHBOURS + 1
    rows = [["time", *map(str, range(1, count + 1))]]
    rows += [
        [f"2026-01-01T0{hour}:00", *(f"{20 + hour + node / 9:.2f}" for node in range(count))]
        for hour in range(5)
    ]
    (folder / "readings.csv").write_text("".join(",".join(row) + "\n" for row in rows))
    project = load_project(
        example(folder, count).path, {"sensor.driver": None, "sensor.replay": "readings.csv"}
    )
    design = make_design(project)
    assert design.network.degrees[0] == NEIGHBOURS
    signer = make_signer(folder)
    release = Releases(project, design).of(0, mpy_version=6)
    blank = Report.of(bytes(reports.SIZE))
    package = Packer([(blank, release)], lambda code: {}).signed(1, signer)
    (folder / "package").write_bytes(b"".join(package.pages))
    for name, data in ({f"code/{path}": data for path, data in release.code.items()} | release.data).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    guest = Path(__file__).with_name("node_memory_guest.py")
    assert not mpy_cross.run("-s", "guest", "-o", folder / "guest.mpy", guest).wait()
    return design.heap_bytes


def _guest(folder: Path, rounds: int, heap_bytes: int) -> list[str] | None:
    for left in ("history", "update", *folder.glob("code-*")):
        shutil.rmtree(folder / left, ignore_errors=True)
    (folder / "history/log").mkdir(parents=True)
    program = shutil.which("micropython") or str(Path(sys.executable).with_name("micropython"))
    command = [program, "-X", f"heapsize={heap_bytes}", "-c", "import guest", f"{folder}/", str(rounds)]
    done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if "MemoryError" in done.stdout + done.stderr:
        return None
    assert not done.returncode, done.stdout[-500:] + done.stderr
    return done.stdout.splitlines()


def run(folder: Path, rounds: int, heap_bytes: int) -> dict | None:
    """The guest's figures, or None if it ran out of memory."""
    if (output := _guest(folder, rounds, heap_bytes)) is None:
        return None
    *lines, last = output
    records = [record.Record(found[1]) for line in lines if (found := record.from_line(line))]
    figures = json.loads(last.removeprefix("="))
    figures["results"] = sum(entry.kind == record.RESULT for entry in records)
    figures["absent"] = sum(
        entry.kind == record.READING and entry.status != record.PRESENT for entry in records
    )
    figures["log_bytes"] = sum(path.stat().st_size for path in (folder / "history/log").iterdir())
    return figures


def smallest_heap(folder: Path) -> int:
    """To two kilobytes, the least from which on every size tried runs twenty epochs."""
    kb = 128
    for step in (8, 2):
        while run(folder, 20, (kb - step) * 1000):
            kb -= step
    return kb * 1000


def main(bounds: Bounds) -> None:
    rounds = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        allowed = prepare(folder)
        heap = smallest_heap(folder)
        kernel = int(_guest(folder, 0, heap)[-1].removeprefix("="))
        updating = next(size for size in range(heap + 40_000, 2 * heap, 2000) if _guest(folder, -1, size))
        updater = int(_guest(folder, -1, updating)[-1].removeprefix("="))
        # A long run meets worse fragmentation than a short one.
        while (figures := run(folder, rounds, heap)) is None:
            heap += 2000
            if heap > 200_000:
                sys.exit("The node runs out of memory in any heap.")
    live = figures["live"]
    half = len(live) // 2
    needed = heap - figures["stand_ins"]
    on_a_board = round(BOARD_SHARE * needed) + RING_BYTES
    updating = round(BOARD_SHARE * (updating - figures["stand_ins"])) + RING_BYTES
    table = {
        "Rounds": f"{figures['rounds']:,} in {figures['results']:,} epochs, {figures['heard']:,} frames in",
        "Live memory, first half": f"{min(live[:half]):,} to {max(live[:half]):,} bytes",
        "Live memory, second half": f"{min(live[half:]):,} to {max(live[half:]):,} bytes",
        "Of that, kernel and task": f"{kernel:,} bytes",
        "Heap in which it ran": f"{heap:,} bytes, of which {figures['stand_ins']:,} hold this benchmark",
        "Heap needed": f"{needed:,} bytes",
        "On a board, with its ring": f"{on_a_board:,} bytes",
        "The design allows for": f"{allowed:,} bytes",
        "Live memory that an update adds": f"{updater:,} bytes",
        "On a board, during an update": f"{updating:,} bytes",
        "Flash log": f"{figures['log_bytes']:,} bytes",
    }
    for label, value in table.items():
        print(f"{label:32} {value}")
    bounds.at_most("the growth in live bytes", max(live[half:]) - max(live[:half]), 0)
    bounds.at_most("live bytes", max(live), 105_000)
    bounds.at_most("the bytes of kernel and task", kernel, 65_000)
    bounds.at_most("a board's heap during an update", updating, 128_000)
    bounds.at_most("the heap needed", needed, 116_000)
    bounds.at_least("the heap that the design allows for", allowed, on_a_board)
    bounds.at_most("the heap that the design allows for", allowed, 1.15 * on_a_board)


if __name__ == "__main__":
    with Bounds() as bounds:
        main(bounds)
