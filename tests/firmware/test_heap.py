"""Growing the heap at start-up, under the real interpreter."""

import subprocess
from pathlib import Path

import pytest

import fieldmesh_node
from fieldmesh.contract.lookup import task_for
from fieldmesh.fleet.selftest import example
from fieldmesh.project import load_project
from fieldmesh.provision import make_design, node_config
from fieldmesh_node import config

GUEST = """
import gc, sys
sys.path.insert(0, sys.argv[1])
from fieldmesh_node.board import heap

class Watched:
    collect, peak = staticmethod(gc.collect), 0
    def mem_alloc(self):
        self.peak = max(self.peak, gc.mem_alloc())
        return gc.mem_alloc()

gc.collect()
node = bytearray(45_000 - gc.mem_alloc())
gc.collect()
heap.gc = watched = Watched()
anchor = heap.grow(int(sys.argv[2]))
gc.collect()
print(watched.peak, len(anchor or ""))
"""


@pytest.mark.parametrize(
    ("heap_kb", "limit", "least", "most"),
    [
        (200, 98_304, 68_000, 70_000),
        (200, 65_536, 56_000, 58_000),
        (200, 0, 45_000, 46_000),
        (60, 98_304, 50_000, 61_440),
    ],
)
def test_it_asks_for_room_within_the_limit_and_does_with_less(program, heap_kb, limit, least, most):
    firmware = Path(fieldmesh_node.__file__).parents[1]
    command = [program("micropython"), "-X", f"heapsize={heap_kb}K", "-c", GUEST, firmware, str(limit)]
    peak, kept = map(int, subprocess.check_output(command).split())
    assert least <= peak <= most and bool(kept) == bool(limit)


def test_a_config_holds_its_profiles_limit(tmp_path):
    project = load_project(example(tmp_path, 3).path, {"board.profile": "s2"})
    stored = node_config(make_design(project), task_for(project), 0)
    assert config.decode(stored).board["heap_bytes"] == 65_536
