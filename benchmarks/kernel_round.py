"""One round of the field kernel with 16 neighbours under real MicroPython, beside its bare arithmetic.

Bytes are those of the 64-bit interpreter, whose heap blocks are twice a board's.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import fieldmesh_node
from benchmarks.support.bounds import Bounds
from benchmarks.support.networks import site
from fieldmesh.contract.lookup import task_for
from fieldmesh.provision import node_config

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        task = 'basis = "plane"\ncost = "huber"\nrounds = 1000'
        project, design = site(Path(folder), 17, task, 0.1, degree=16)
        assert design.network.degrees[0] == 16
        config = Path(folder, "config.bin")
        config.write_bytes(node_config(design, task_for(project), 0))
        program = shutil.which("micropython") or Path(sys.executable).with_name("micropython")
        guest = Path(__file__).with_name("kernel_round_guest.py")
        firmware = Path(fieldmesh_node.__file__).parents[1]
        command = [program, "-X", "heapsize=192K", guest, firmware, config]
        table = subprocess.check_output(command, text=True)
    print(table, end="")
    _, time_ratio, allocated, _ = map(float, table.split()[-4:])  # the kernel's row
    with Bounds() as bounds:
        bounds.at_most("the kernel's time over the bare loop's", time_ratio, 50)
        bounds.at_most("the bytes that the kernel allocates in a round", allocated, 8_000)
