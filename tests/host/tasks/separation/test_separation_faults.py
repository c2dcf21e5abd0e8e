"""Faults in the data, judged against the generated truth: results are right, or say that they may not be."""

from array import array

import numpy as np
import pytest

from benchmarks.campaign.mixtures import FAULTS, case
from fieldmesh.design.separation import clip
from fieldmesh.tasks.separation.quality import recovered_from
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_hil.emulator.narrow import NarrowFirmware
from fieldmesh_node.tasks.separation import solver
from support.mixtures import MIXING, bursts, designed, emulated, mixed, sir_db, write_project

METHODS = {
    "clip": {"samples": 600},
    "scheme1": {"blocks": 100},
    "scheme2": {"blocks": 40},
    "algorithm11": {"blocks": 150},
    "algorithm9": {"batch": 50, "samples": 8000},
    "algorithm8": {"batch": 30, "samples": 6000},
}


def outcome(folder, signals, method="clip", **keys):
    """The exported weights, the share of results that settled, and whether the report claims success."""
    keys = {"method": method, **METHODS[method], **keys}
    write_project(
        folder, bursts(length=200), np.ones((len(signals), 2)), mixtures="m.csv", truth=None, **keys
    )
    np.savetxt(folder / "m.csv", signals.T, "%.15g", ",")
    with emulated(*designed(folder, task__sources=2), engine="model") as run:
        found, claimed = recovered_from(run), run.task.findings(run)[0][1]
        assert run.task.figures(run)["verified"] == claimed and not run.summary.wrong
        return found and found.weights, run.epoch(0).settled.mean(), claimed


@pytest.mark.parametrize("method", METHODS)
def test_units_and_offsets_do_not_matter(tmp_path, method):
    signals, gains = mixed(bursts(length=2500)), np.array([[1], [100], [1e-4], [3e5]])
    plain = outcome(tmp_path, signals, method)
    changed = outcome(tmp_path, gains * (signals + np.array([[1e7], [0], [-300], [5]])), method)
    assert plain[1:] == changed[1:] == (1, True)
    assert sir_db(changed[0], gains * MIXING) == pytest.approx(sir_db(plain[0]), abs=1)
    assert sir_db(plain[0]) > 20


def spoiled(fault):
    sources = bursts(3, 2500)
    return {
        "gaussian": mixed(np.random.default_rng(5).normal(size=(2, 2500))),
        "a third source": mixed(sources, np.column_stack([MIXING, [1, -1, 0.3, 0.8]])),
        "a single source": mixed(sources[:1], MIXING[:, :1]),
        "a mixing that changes": np.hstack(
            [mixed(sources[:2, :1500]), mixed(sources[:2, 1500:])[[2, 0, 3, 1]]]
        ),
        "only copies": mixed(sources[:2])[[0, 0, 0, 0]] * np.array([[1], [2], [-1], [10]]),
    }[fault]


@pytest.mark.parametrize("method", ["clip", "scheme2", "algorithm9"])
@pytest.mark.parametrize(
    "fault", ["gaussian", "a third source", "a single source", "a mixing that changes", "only copies"]
)
def test_what_cannot_be_separated_is_marked(tmp_path, fault, method):
    assert outcome(tmp_path, spoiled(fault), method)[1:] == (0, False)


def test_a_method_that_stops_short_is_marked(tmp_path):
    weights, settled, claimed = outcome(tmp_path, mixed(bursts(length=2500)), "scheme1", blocks=1)
    assert sir_db(weights) < 15 and not settled and not claimed


def test_schemes_mark_a_loss_of_signals_that_the_design_has_not_tried(tmp_path):
    project, design = designed(write_project(tmp_path, method="scheme2", blocks=30))
    faults = [Fault.of("missing", node=1), Fault.of("stuck", node=2, value=1, epoch=1)]
    with emulated(project, design, faults=faults, epochs=2) as run:
        assert [epoch.settled.sum() for epoch in run.epochs()] == [4, 0]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("a third source", "Set sources = 3"),
        ("a mixing that changes", "first half"),
        ("gaussian", "nothing passed"),
    ],
)
def test_only_a_remedy_that_works_is_advised(tmp_path, fault, words):
    write_project(tmp_path, bursts(length=200), mixtures="m.csv", truth=None)
    np.savetxt(tmp_path / "m.csv", spoiled(fault).T, "%.15g", ",")
    assert words in designed(tmp_path, task__sources=2)[1].warnings[-1]


def test_a_copy_and_a_constant_are_passed_over_but_leave_no_sensor_to_check_with(tmp_path):
    signals = mixed(bursts(length=2500))
    signals[2], signals[3] = 7 * signals[0], 0.1
    weights, settled, claimed = outcome(tmp_path, signals)
    assert not settled
    assert sir_db(weights, MIXING[[0, 1, 0, 0]] * np.array([[1], [1], [7], [0]])) > 20 and not claimed


@pytest.mark.parametrize(
    ("fault", "seed", "sensors"),
    [
        ("step", 740, 3), ("drift", 2328, 3), ("spike", 4924, 3), ("gain change", 924, 3),
        ("mixing change", 555, 4), ("mixing change", 2350, 3), ("mixing drift", 2202, 3),
        ("slow gaussian", 1153, 3), ("one more source", 1404, 5), ("one more source", 1523, 3),
    ],
)  # fmt: skip
def test_short_clips_that_look_separated_but_are_not_are_marked(fault, seed, sensors):
    made = case(fault, seed, sensors, length=800)
    found = clip.solve(clip.as_sent(made.mixtures, 8), 2, 8)
    assert made.sir_db(found.weights) < 15 and found.doubt


def test_few_clean_short_clips_are_marked():
    solved = [
        clip.solve(clip.as_sent(case("none", seed, length=800).mixtures, 8), 2, 8) for seed in range(100)
    ]
    assert sum(each.determined for each in solved) >= 90


@pytest.mark.parametrize("sensor", [{}, {"sensor__driver": "adc", "sensor__pin": 34}], ids=["stored", "live"])
def test_design_names_the_key_where_no_sensor_is_to_spare(tmp_path, sensor):
    def warning(rows, **keys):
        files = {"mixtures": None, "truth": None} if sensor else {}
        write_project(tmp_path, bursts(length=600), MIXING[:rows], samples=400, **files, **keys)
        design = designed(tmp_path, **sensor, task__sources=2)[1]
        return "".join(each for each in design.warnings if "always be marked" in each)

    assert "in nodes under [network]" in warning(2)
    assert "Raise group under [task] to 3" in warning(4, group=2)
    assert not warning(4, group=3)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_node_in_single_precision_is_right_or_doubts_as_the_host_does(fault):
    made = case(fault, 1, length=400)
    signals = made.mixtures - made.mixtures.min(axis=1, keepdims=True)
    steps = signals.max(axis=1) / 254
    counts = np.floor(signals / np.maximum(steps, 1e-300)[:, None] + 0.5).astype(int) - 127
    module = NarrowFirmware().module(solver.__name__) if fault in ("units", "copy") else solver
    node = module.Solver([array("b", row) for row in counts], made.asked, 4, 100_000)
    list(node.run(steps.tolist(), 400))
    assert node.doubt == clip.solve(clip.as_sent(made.mixtures, 8), made.asked, 8).doubt
    assert node.doubt or made.sir_db(np.reshape(node.weights, (-1, 4))) > 15
    assert not node.doubt or fault not in ("none", "units")
