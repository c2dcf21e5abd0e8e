"""Inputs past the real limits are refused by a process with little memory and CPU time."""

import gzip
import io
import json
import struct
import subprocess
import sys
import zipfile
import zlib

import numpy as np
import pytest

from support.projects import write

MIB = 1 << 20
CAPPED = """
import json, resource, sys
import openpyxl, scipy.io, scipy.spatial
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import load_project
from fieldmesh.tables.arrays import read_arrays
from fieldmesh.tables.wav import read_wav

in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + (300 << 20),) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for name, overrides in json.loads(sys.argv[1]).items():
    try:
        if overrides is None:
            (read_wav if name.endswith(".wav") else read_arrays)(name)
        else:
            project = load_project(".", overrides)
            project.readings or project.links
        print(name, "was read")
    except FieldmeshError as error:
        print(name, error)
"""


def hollow(path, head, size):
    with path.open("wb") as file:
        file.write(head)
        file.truncate(size)


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are set through /proc and setrlimit")
def test_refusals_need_little_memory_and_time(tmp_path):
    write(tmp_path / "fieldmesh.toml", "[network]\n")
    hollow(tmp_path / "large.csv", b"id\n", 2048 * MIB)
    write(tmp_path / "unpacks.gz", gzip.compress((b"1" * 1023 + b"\n") * 1024) * 4000)
    write(tmp_path / "rows.gz", gzip.compress(b"1\n" * MIB) * 40)
    write(tmp_path / "line.gz", gzip.compress(b"1," * MIB) * 400)
    write(tmp_path / "columns.csv", "1," * 300_000 + "\n")
    write(tmp_path / "cells.gz", gzip.compress((b"1," * 2000 + b"1\n") * 200) + gzip.compress(b"1\n" * MIB))
    write(tmp_path / "nodes.csv", "".join(f"{i}\n" for i in range(200_001)))
    write(tmp_path / "crowd.csv", "".join(f"{i},0,{i}\n" for i in range(6000)))
    write(tmp_path / "span.csv", "time,a\n0,1\n1,1\n2,1\n500000000,1\n")
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sharedStrings.xml", b"")
        book.filelist[0].file_size = 2000 * MIB
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**10,)})
    with zipfile.ZipFile(tmp_path / "shape.npz", "w") as archive:
        archive.writestr("h.npy", header.getvalue())
    with zipfile.ZipFile(tmp_path / "unpacks.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("h.npy", b"")
        archive.filelist[0].file_size = 2000 * MIB
    packer = zlib.compressobj()
    start, more = (packer.compress(bytes(MIB)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    variable = start + more * 2000
    head = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(variable))
    write(tmp_path / "unpacks.mat", head + variable)
    form = struct.pack("<4sIHHIIHH4sI", b"fmt ", 16, 1, 1, 8000, 16000, 2, 16, b"data", 800 * MIB)
    hollow(tmp_path / "long.wav", b"RIFF\0\0\0\0WAVE" + form, 801 * MIB)

    cases = {name: {"network.nodes": name} for name in ("nodes.csv", "crowd.csv", "book.xlsx")}
    for name in ("large.csv", "unpacks.gz", "rows.gz", "line.gz", "columns.csv", "cells.gz", "span.csv"):
        cases[name] = {"sensor.replay": name}
    cases["range"] = {"network.nodes": "crowd.csv", "network.range_m": 1e4}
    cases |= dict.fromkeys(("shape.npz", "unpacks.npz", "unpacks.mat", "long.wav"))
    command = [sys.executable, "-c", CAPPED, json.dumps(cases)]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    lines = result.stdout.splitlines()
    assert len(lines) == len(cases)
    assert [line for line in lines if "limit" not in line and "too many to hold" not in line] == []
