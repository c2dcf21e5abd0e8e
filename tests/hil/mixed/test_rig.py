"""Captures, logs of inputs and their rerun, and a board as one node of an emulated network."""

import gzip
import inspect
import subprocess

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks.support import fits, sites
from fieldmesh import FieldmeshError
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.runs import Run
from fieldmesh_cli.main import app
from fieldmesh_hil.emulator import narrow
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_hil.emulator.input_log import InputLog
from fieldmesh_hil.emulator.rerun import rerun
from fieldmesh_hil.mixed.rig import Rig, by_node
from fieldmesh_hil.virtual import VirtualBoards
from fieldmesh_node import frame, witness
from fieldmesh_node.tasks.field import sums

POSITIONS = sites.grid(3, 2)
TROUBLE = [
    Fault.of("reboot", node=4, epoch=0, round=9),
    Fault.of("forge", share=0.05),
    Fault.of("foreign", share=0.05),
    Fault.of("missing", node=4, epoch=2),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    readings = sites.field_readings(POSITIONS)
    return sites.write_project(
        tmp_path_factory.mktemp("site"), POSITIONS, readings, network={"loss": 0.1, "channel": 6}
    )


def rigged(folder, rig, **options):
    """The run, and the emulator that made it."""
    project, seen = load_project(folder), []
    with rig.opened(project, design_for(project)) as attach:
        run = sites.emulate(folder, prepare=lambda e: (attach(e), seen.append(e)), **options)
    return run, seen[0]


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def test_tshark_reads_a_capture_as_esp_now_action_frames(folder, tmp_path, program):
    pcap = tmp_path / "air.pcap"
    assert (
        command("emulate", folder, "--out", tmp_path / "a.run", "--epochs", 1, "--pcap", pcap).exit_code == 0
    )
    sent = []
    sites.emulate(folder, epochs=1, prepare=lambda e: setattr(e, "on_frame", lambda *told: sent.append(told)))
    names = (
        "frame.time_epoch wlan.sa data.data wlan_radio.duration wlan.fc.type_subtype wlan.da wlan.fcs.status"
    )
    names += " wlan.fixed.category_code wlan.tag.oui wlan_radio.channel _ws.malformed"
    options = ["-owlan.check_checksum:TRUE", "-Tfields", *(f"-e{name}" for name in names.split())]
    listing = subprocess.run(
        [program("tshark"), "-r", pcap, *options], capture_output=True, text=True, check=True
    )
    rows = [line.split("\t") for line in listing.stdout.splitlines()]
    assert len(rows) > 100
    for (time, sender, body), (seconds, mac, data, airtime, *fixed) in zip(sent, rows, strict=True):
        assert (round(float(seconds) * 1e6), int(mac[-2:], 16)) == (time, sender)
        assert bytes.fromhex(data)[4:] == bytes([221, 5 + len(body), 0x18, 0xFE, 0x34, 4, 1]) + body
        assert int(airtime) == frame.airtime_us(len(body))
        assert fixed == ["0x000d", "ff:ff:ff:ff:ff:ff", "1", "127", str(0x18FE34), "6", ""]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--pcap", "taken"], "exists already"),
        (["--pcap", "a.run"], "the run itself"),
        (["--pcap", "x", "--engine", "model"], "no frames"),
        (["--log-inputs", "9=x"], "no node '9'"),
        (["--log-inputs", "1=x", "--log-inputs", "2=x"], "named twice"),
        (["--wired", "1=./no-such-port"], "no such port"),
    ],
)
def test_emulate_refuses_before_it_writes_anything(folder, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(FieldmeshError, match=message):
        command("emulate", folder, "--out", "a.run", *options)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"taken": "mine"}


def test_a_port_with_no_node_takes_the_first_that_is_free():
    url = "rfc2217://localhost:1?timeout=3"
    assert by_node([url, "a=COM3", "COM4"], "abc") == {"a": "COM3", "b": url, "c": "COM4"}


@pytest.fixture(scope="module")
def logged(folder):
    path = folder / "4.inputs"
    return path, *rigged(folder, Rig(log_inputs={4: path}), epochs=3, faults=TROUBLE)


def test_logging_changes_nothing_and_a_log_reruns_through_reboots_and_hostile_frames(folder, logged):
    path, run, _ = logged
    assert list(run.records()) == list(sites.emulate(folder, epochs=3, faults=TROUBLE).records())
    kinds = [entry[0] for entry in InputLog(path).entries()]
    assert kinds.count(witness.BOOT) == 2
    assert {witness.REFUSED, witness.NO_READING} < set(kinds)
    found = rerun(path)
    assert (found.difference, found.rounds) == (None, kinds.count(witness.STEPPED))
    assert found.rounds > run.design.timing.rounds


def test_a_log_holds_neither_the_key_nor_a_tag(logged):
    path, run, emulator = logged
    assert emulator.key not in gzip.decompress(path.read_bytes())
    seal, entries = frame.Seal(emulator.key, run.design.id), list(InputLog(path).entries())
    assert not any(seal.open(entry[1:]) or seal.open(entry[5:]) for entry in entries)


@pytest.mark.parametrize("single", [False, True])
def test_replay_names_the_first_round_in_which_a_node_went_astray(folder, tmp_path, single):
    def astray(boot, *arguments):
        node = boot(*arguments)
        step = node.task.step

        def flawed():
            node.task.x += 0.01 * ((node.epoch, node.round) == (1, 17))
            return step()

        node.task.step = flawed
        return node

    def prepare(emulator):
        attach(emulator)
        boot = emulator.stations[1].boot
        emulator.stations[1].boot = lambda *arguments: astray(boot, *arguments)

    project, path = load_project(folder), tmp_path / "log"
    with Rig(log_inputs={1: path}, single_precision=single).opened(project, design_for(project)) as attach:
        sites.emulate(folder, epochs=2, prepare=prepare)
    done = command("replay", path)
    assert done.exit_code == 1
    assert f"in {'single' if single else 'double'} precision" in done.output
    assert "First difference: epoch 1, round 17: estimate is " in done.output


def test_a_rerun_allows_for_a_board_whose_last_bits_differ(folder, tmp_path, monkeypatch):
    source = inspect.getsource(sums)
    nudged = source.replace("s * self._quantum", "s * self._quantum * 1.0000002")
    assert nudged != source
    paths = tmp_path / "exact", tmp_path / "nudged"
    for path, text in zip(paths, (source, nudged), strict=True):
        firmware = narrow.NarrowFirmware({sums.__name__: text})
        monkeypatch.setattr(
            "fieldmesh_hil.mixed.rig.NarrowFirmware", lambda sources, firmware=firmware: firmware
        )
        rigged(folder, Rig(log_inputs={1: path}, single_precision=True), epochs=1)
        found = rerun(path)
        assert found.single and found.rounds and found.difference is None
    assert list(InputLog(paths[0]).entries()) != list(InputLog(paths[1]).entries())


def test_a_log_that_lacks_its_end_is_rerun_as_far_as_it_goes(logged, tmp_path):
    data = logged[0].read_bytes()
    (tmp_path / "half").write_bytes(data[: len(data) // 2])
    found = rerun(tmp_path / "half")
    assert found.cut_short and found.difference is None
    assert 0 < found.rounds < rerun(logged[0]).rounds


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:3000] + bytes([data[3000] ^ 4]) + data[3001:], "damaged"),
        (lambda data: data[:40], "damaged"),
        (lambda data: b"", "not a log"),
        (lambda data: b"time,value\n", "not a log"),
        (lambda data: gzip.compress(b"FMIN\x02"), "format 2"),
    ],
)
def test_a_bad_log_is_not_taken_for_a_difference(logged, tmp_path, spoil, message):
    (tmp_path / "bad").write_bytes(spoil(logged[0].read_bytes()))
    with pytest.raises(FieldmeshError, match=f"bad.*{message}"):
        rerun(tmp_path / "bad")


def test_one_board_among_fifty_sends_the_very_frames_that_an_emulated_node_would(tmp_path, program):
    program("micropython")
    positions = sites.grid(10, 5)
    readings = sites.field_readings(positions)
    task = {"cost": "squared", "width": None, "method": "gather"}
    folder = sites.write_project(
        tmp_path, positions, readings, network={"range_m": 10, "loss": 0.1}, task=task
    )
    (folder / "faults.toml").write_text('[[fault]]\nkind = "forge"\nnode = 23\nshare = 0.1')

    def emulate(name, *options):
        files = ["--out", folder / f"{name}.run", "--pcap", folder / name, "--faults", folder / "faults.toml"]
        assert command("emulate", folder, "--epochs", 1, *files, *options).exit_code == 0
        return (folder / name).read_bytes()

    with VirtualBoards(1) as boards:
        boards[0].flip_byte("to_board", after=100_000)
        mixed = emulate("mixed", "--wired", f"23={boards.ports[0]}", "--log-inputs", f"23={folder / 'log'}")
        assert boards[0].bytes_to_board > 100_000
    assert mixed == emulate("plain")
    with Run(folder / "mixed.run") as run:
        assert run.epoch(0).settled.all()
        assert run.health.counters["rejected"][23] > 0
        plane = fits.plane(positions)
        expected = plane @ np.linalg.lstsq(plane, readings[0])[0]
        np.testing.assert_allclose(run.epoch(0).values[:, 0], expected, atol=1e-3)
    found = rerun(folder / "log")
    assert found.rounds and found.difference is None
