"""Power is cut within every flash write of an update, on a relay and on a leaf, under real MicroPython."""

import hashlib
import json
import os
import subprocess
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from fieldmesh.fleet.install import Release
from fieldmesh.fleet.update.census import Report
from fieldmesh.fleet.update.packing import Packer
from fieldmesh.provision.signer import make_signer
from fieldmesh.shipped import shipped
from fieldmesh_hil.emulator.flash import EmulatedFlash
from fieldmesh_node.update import reports


def noise(seed, size):
    return hashlib.shake_128(seed.encode()).digest(size)


def release(name, design, signer):
    """A few generated files: kept, changed, new, dropped, empty, and of more than a block."""
    code = {"kept.mpy": noise("kept", 5000), "inner/changed.mpy": noise(design, 4500), "inner/empty.py": b""}
    code[f"only/{design}.mpy"] = noise(design, 90)
    data = {"config": noise("config", 900) + noise(name + design, 50), "key": b"key", "signer": signer.public}
    return Release("program", code, data, {"design": design, "node": name})


def whole(release):
    digests = sorted(
        hashlib.sha256(data).digest() for data in [*release.code.values(), *release.data.values()]
    )
    return hashlib.sha256(b"".join(digests)).hexdigest()


def test_each_node_runs_the_whole_old_or_the_whole_new_release(program, tmp_path):
    signer, before, after = make_signer(tmp_path), "a" * 16, "b" * 16
    changes, expected = [], {}
    for number, name in enumerate(("relay", "leaf"), 1):
        old, new = release(name, before, signer), release(name, after, signer)
        EmulatedFlash(tmp_path / name).install(old, 1)
        mac = bytes([number] * 6).hex(":")
        report = replace(Report.of(bytes(reports.SIZE)), mac=mac, design=before, names=old.names)
        changes.append((report, replace(new, data={"config": new.data["config"]})))
        expected[name] = [[before, False, whole(old)], [after, True, whole(new)], [after, False, whole(new)]]
    package = Packer(changes, lambda code: old.listing).signed(2, signer)
    (tmp_path / "package").write_bytes(b"".join(package.pages))
    (tmp_path / "order").write_text(json.dumps([2, package.token.hex(), after]))
    (tmp_path / "main.py").write_bytes(shipped("firmware/main.py").read_bytes())

    script = Path(__file__).with_name("cut_every_write.py")
    words = [program("micropython"), "-X", "heapsize=3M", script, tmp_path]
    environment = os.environ | {"MICROPYPATH": str(shipped("firmware/main.py").parent)}
    done = subprocess.run(words, capture_output=True, text=True, timeout=200, env=environment)
    assert done.returncode == 0, done.stdout[-600:] + done.stderr
    cuts = [json.loads(line) for line in done.stdout.splitlines()]
    for name, states in expected.items():
        found = [state for board, *state in cuts if board == name]
        assert len(found) > 150
        assert [state for state, _ in groupby(found)] == states
