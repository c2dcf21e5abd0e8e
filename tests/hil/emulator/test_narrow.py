"""Every task as a 32-bit board computes it: in single precision, with small integers and ticks that wrap."""

import importlib
import inspect
import math
from typing import get_args

import numpy as np
import pytest

from benchmarks.support import sites
from fieldmesh.contract.lookup import kinds, task_named
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.tasks.field.settings import Settings as FieldSettings
from fieldmesh_hil.emulator.narrow import NarrowFirmware, WideInteger
from fieldmesh_hil.mixed.rig import Rig
from fieldmesh_node import ticks

PASCALS = 101_325
STEP = float(np.spacing(np.float32(PASCALS)))
POSITIONS = sites.grid(3, 2)
READINGS = sites.field_readings(POSITIONS, epochs=12, level=PASCALS)
PLANE = np.column_stack([np.ones(6), POSITIONS])
COEFFICIENTS = np.linalg.lstsq(PLANE, READINGS[:2].T)[0].T
SQUARED = {"cost": "squared", "width": None}


def both_ways(folder, epochs=2):
    """Two runs with one seed: as on the desktop, and narrowed, with all ticks wrapping in the first epoch."""
    began, emulators = [], []

    def note_start(emulator):
        recorder = emulator.on_epoch
        emulator.on_epoch = lambda epoch: (began.append(emulator.now), recorder(epoch))

    def narrow(emulator):
        attach(emulator)
        emulators.append(emulator)
        for station in emulator.stations:
            station.boot = wrapping(emulator, station, station.boot)

    def wrapping(emulator, station, boot):
        def shifted(read, now, resume):
            station.zero = -began[0] - (1 + station.index % 4) * emulator.design.timing.round_us // 2
            assert station.ticks(emulator.now) > ticks.MASK // 2
            return boot(read, station.ticks(emulator.now), resume)

        return shifted

    project = load_project(folder)
    with Rig(single_precision=True).opened(project, design_for(project)) as attach:
        runs = [sites.emulate(folder, epochs=epochs, prepare=prepare) for prepare in (note_start, narrow)]
    assert all(station.ticks(emulators[0].now) < ticks.MASK // 2 for station in emulators[0].stations)
    return runs


def assert_right(run):
    counts = run.summary.unsettled, run.summary.missing, run.summary.wrong
    assert counts == (0, 0, 0), "marked, missing and wrong"
    assert run.summary.scored_epochs == run.summary.epochs > 0


def site(folder, task, loss=0.1):
    return sites.write_project(folder, POSITIONS, READINGS, network={"loss": loss}, task=task)


@pytest.mark.parametrize("method", get_args(FieldSettings.model_fields["method"].annotation))
def test_each_method_of_the_field_finds_the_least_squares_plane(tmp_path, method):
    lossless = method in ("projection", "dispo", "edispo")
    task = {"method": method, "rounds": 100 if method == "dispo" else None, **SQUARED}
    wide, narrow = both_ways(site(tmp_path, task, 0 if lossless else 0.1))
    estimates, tolerance = sites.estimates(narrow)[0], narrow.design.blueprint.tolerance
    assert tolerance <= 4 * STEP
    np.testing.assert_allclose(estimates, sites.estimates(wide)[0], rtol=0, atol=tolerance)
    assert narrow.summary.wrong == 0
    if method != "dispo":  # whose constant step may stop too far short of the answer to vouch for it
        assert_right(narrow)
    np.testing.assert_allclose(estimates, COEFFICIENTS @ PLANE.T, rtol=0, atol=tolerance)


@pytest.mark.parametrize("task", [{}, {"method": "gather"}, {"cost": "absolute", "width": None}], ids=str)
def test_robust_fits_reach_the_central_answer(tmp_path, task):
    assert_right(both_ways(site(tmp_path, task), epochs=1)[1])


def separation(folder):
    """Two generated sources on top of the air's pressure."""
    random, time = np.random.default_rng(0), np.arange(600)
    sources = np.array([np.sign(np.sin(time / 7)), random.uniform(-1.7, 1.7, len(time))])
    mixtures = PASCALS + 20 * np.array([[1, 0.5], [0.5, 1], [1, -0.7]]) @ sources
    folder.mkdir(exist_ok=True)
    np.savetxt(folder / "mixtures.csv", mixtures.T, "%.2f", ",", header="a,b,c", comments="")
    (folder / "nodes.csv").write_text("id,x,y\na,0,0\nb,1,0\nc,0,1\n")
    task = {"kind": "separation", "mixtures": "mixtures.csv", "sources": 2, "rate_hz": 100}
    sites.write_settings(folder, {"network": {"nodes": "nodes.csv", "range_m": 5, "loss": 0.1}, "task": task})


TOTAL = 6 * PASCALS - 30
ON_READINGS = {  # the keys of [task], and the first values of each result
    "average": ({}, READINGS[:2].mean(axis=1)[:, None, None]),
    "budget": ({"total": TOTAL}, (READINGS[:2] + (TOTAL - READINGS[:2].sum(axis=1))[:, None] / 6)[..., None]),
    "regression": ({"features": ["x", "y"]}, None),
    "collaboration": ({"fusion": "1"}, None),
}


@pytest.mark.parametrize("kind", [kind for kind in kinds() if kind != "field"])
def test_each_other_task_reaches_its_central_answer(tmp_path, kind):
    keys, expected = ON_READINGS.get(kind, (None, None))
    if keys is not None:
        site(tmp_path, {"kind": kind, **keys})
    elif kind == "separation":
        separation(tmp_path)
    else:
        task_named(kind).write_starter(tmp_path)
    run = both_ways(tmp_path, epochs=1 if keys is None else 2)[1]
    assert_right(run)
    if expected is not None:
        values = np.array([epoch.values[:, :1] for epoch in run.epochs()])
        assert np.abs(values - expected).max() <= run.design.blueprint.tolerance
        assert np.abs(values - expected).max() <= 8 * STEP


def narrowed(source):
    return NarrowFirmware({"planted": source}).module("planted")


@pytest.mark.parametrize(
    "source",
    [
        "x = 101325.0 + 0.001 - 101325.0",
        "x = 101325.0\nx += 0.001\nx -= 101325",
        "a = [101325.0, 0]\nturns = iter([0, 1])\na[next(turns)] += 0.001\nx = a[0] - 101325 + a[1]",
        "class C: pass\nc = C()\nc.y = 101325.0\nc.y += 0.001\nx = c.y - 101325",
        "x = sum([101325.0, 0.001, -101325.0])",
        "x = 16777217 - 16777216.0",
        "from math import sqrt\nx = float(sqrt(1.0000001192092896) > 1)",
        "import json\nx = float(json.loads('[{\"y\": 101325.001}]')[0]['y'] > 101325)",
        "x = 1e-30 * 1e-30",
    ],
)
def test_the_harness_loses_what_single_precision_loses(source):
    scope = {}
    exec(source, scope)
    assert scope["x"] != 0 == narrowed(source).x


def test_the_harness_agrees_with_numpy_and_overflows_as_it_does():
    a, b, c = np.float32([0.1, 101325.3, 7])
    assert narrowed("x = (0.1 * 101325.3 + 7) / 0.1 - 101325.3").x == (a * b + c) / a - b
    assert narrowed("x = 1e30 * 1e30").x == math.inf


@pytest.mark.parametrize(
    "line",
    [
        "x = (top + 1) & top",
        "top += 1",
        "x = top * 75 % 65537",
        "x = 1 << 30",
        "x = -(-top - 1)",
        "x = top & 0xFFFFFFFF",
        "x = round(2e9)",
        "x = int.from_bytes(b'abcd', 'big')",
        "x = struct.unpack('<BI', b'abcde')",
        "x = array.array('i', b'abcd')",
    ],
)
def test_the_harness_names_the_line_on_which_an_integer_grows_too_large(line):
    with pytest.raises(WideInteger, match=r"planted\.py, line 3"):
        narrowed(f"import array, struct\ntop = 0x3FFFFFFF\n{line}")


def test_the_largest_small_integers_and_a_crc_pass():
    module = narrowed("from binascii import crc32\nx = -0x40000000, 0x3FFFFFFE + 1\ny = crc32(b'123456789')")
    assert (module.x, module.y) == ((-(2**30), 2**30 - 1), 0xCBF43926)


@pytest.mark.parametrize(
    ("module", "sound", "planted", "symptom"),
    [
        ("ticks", "step = step - MASK - 1", "pass", r"ticks\.py.*passes 2\^30"),
        ("tasks.field.sums", "_MASK = 0x1FFFFFFF", "_MASK = 0x3FFFFFFF", r"sums\.py.*passes 2\^30"),
        ("tasks.field.verdict", 'params["offset"]', "0.0", "marked, missing and wrong"),
    ],
)
def test_a_mistake_planted_in_the_firmware_is_caught(tmp_path, monkeypatch, module, sound, planted, symptom):
    name = f"fieldmesh_node.{module}"
    source = inspect.getsource(importlib.import_module(name))
    assert sound in source
    flawed = NarrowFirmware({name: source.replace(sound, planted)})
    monkeypatch.setattr("fieldmesh_hil.mixed.rig.NarrowFirmware", lambda sources: flawed)
    with pytest.raises((WideInteger, AssertionError), match=symptom):
        assert_right(both_ways(site(tmp_path, SQUARED), epochs=1)[1])
