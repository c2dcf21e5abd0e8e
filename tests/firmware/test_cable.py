import subprocess
from pathlib import Path

import pytest

from fieldmesh_node import record

SCRIPT = """
import sys
sys.path.append(%r)
sys.modules["machine"] = sys
from fieldmesh_node import record
from fieldmesh_node.board.cable import Cable

def drain():
    while not cable.is_free():
        cable.print_next()

cable = Cable("0123456789abcdef")
for epoch in range(20):
    cable.deserted = %r and epoch >= 3
    cable.put(record.encode(record.RESULT, 0, 1, epoch, 0, 0, [0.0] * 28)[0])
    drain()
cable.confirm(False)
drain()
"""


@pytest.mark.parametrize(("deserted", "kept"), [(False, range(10, 20)), (True, range(10))])
def test_records_that_a_vanished_host_did_not_confirm_wait_for_the_next(program, deserted, kept):
    script = SCRIPT % (str(Path(record.__file__).parents[1]), deserted)
    done = subprocess.run([program("micropython"), "-c", script], capture_output=True, text=True, check=True)
    printed = [record.Record(record.from_line(line)[1]).epoch for line in done.stdout.splitlines()]
    assert printed == [*range(20), *kept]
