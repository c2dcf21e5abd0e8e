"""SIR and SINR of each separation method beside FastICA, what Algorithm 12 saves, and how often marks err.

About two CPU minutes.
"""

import itertools
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.io import wavfile
from sklearn.decomposition import FastICA

from benchmarks.campaign.mixtures import FAULTS, case
from benchmarks.campaign.separation import GOOD_DB, SHAPES
from benchmarks.support.bounds import Bounds
from benchmarks.support.data import absent
from benchmarks.support.separation_cases import (
    NOISE,
    ORIGIN,
    SPEECH,
    grid_case,
    judged,
    saving,
    speakers,
    within,
)
from fieldmesh.contract.lookup import task_named
from fieldmesh.design.separation import blocks, clip, online, scores
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.runs import Run
from fieldmesh_hil.emulator import engines

MIXING = np.array([[1, 0.5], [0.5, 1], [1, -0.7], [-0.7, 1]])
PROJECT = f"""
network = {{ nodes = "nodes.csv" }}
task = {{ kind = "separation", truth = "truth.wav", mixing = {MIXING.tolist()}, noise = {NOISE} }}
"""
CLIPS = 5000  # of each length
GRID_DRAWS, GRID_SAMPLES = 5, 30_000
GRID_BATCH = 10  # for speed; Algorithm 12 decides on silence sample by sample
# The least median SIR and SINR in dB, each under 10 dB (ten times) below the manual's. Rivals have none.
LEAST_DB = {
    "clip on the firmware, 0% loss": (38, 18),
    "clip on the firmware, 10% loss": (38, 18),
    "scheme1": (31, 10),
    "scheme2": (36, 18),
    "clip, the middle node": (29, 20),
    "scheme1, 8 neighbours": (23, 17),
    "algorithm8": (31, 25),
    "algorithm9": (33, 26),
    "algorithm10, all linked": (33, 15),
    "algorithm11, 8 neighbours": (31, 17),
}
# By graph: the least percentage of messages and of power that Algorithm 12 saves without noise.
LEAST_SAVED = {"8 neighbours": 8, "all linked": 40}

Table = dict[str, list[tuple[float, ...]]]


def show(title: str, table: Table, extra: str = "") -> None:
    print(f"\n{title:44}{'SIR':>6}{'worst':>7}{'SINR':>7}{extra}")
    for name, rows in table.items():
        sir, *rest = np.array(rows).T
        print(f"{name:44}{np.median(sir):6.1f}{sir.min():7.1f}", *(f"{np.median(r):6.1f}" for r in rest))


def check(table: Table, bounds: Bounds) -> None:
    for name in table.keys() & LEAST_DB.keys():
        sir, sinr, *rounds = np.median(table[name], axis=0)
        bounds.at_least(f"the SIR of {name}", sir, LEAST_DB[name][0])
        bounds.at_least(f"the SINR of {name}", sinr, LEAST_DB[name][1])
        if rounds:
            bounds.at_most(f"the rounds of {name}", rounds[0], 1000)
            bounds.at_least(f"the worst SIR of {name}", np.min(table[name], axis=0)[0], 28)


def note(table: Table, name: str, found: scores.Separation, *extra: float) -> None:
    table.setdefault(name, []).append((found.sir, found.sinr, *extra))


def on_four_nodes(folder: Path, bounds: Bounds) -> None:
    table: Table = {}
    (folder / "fieldmesh.toml").write_text(PROJECT)
    (folder / "nodes.csv").write_text("id\n1\n2\n3\n4\n")
    for seed, pair in enumerate(itertools.combinations(range(6), 2)):
        wavfile.write(folder / "truth.wav", 16_000, speakers()[list(pair)].T.astype(np.float32))
        for loss in (0, 0.1):
            project = load_project(folder, {"network.loss": loss})
            design = make_design(project)
            engines.emulate(project, design, folder / "run", seed=seed, overwrite=True)
            with Run(folder / "run") as run:
                figures, rounds = run.task.figures(run), run.summary.settle_rounds or np.nan
            row = figures["sir_db"], figures["sinr_db"], rounds
            table.setdefault(f"clip on the firmware, {loss:.0%} loss", []).append(row)
        for method in ("scheme1", "scheme2"):
            design = make_design(load_project(folder, {"task.method": method}))
            demixer = task_named("separation").provisions(design)["demixer"]
            note(table, method, judged(demixer, design.blueprint.arrays["mixtures"][:, ::19], MIXING))
        mixtures = design.blueprint.arrays["mixtures"].astype(float)
        thinned = mixtures[:, clip.instants(mixtures.shape[1], 2200)]
        for name, samples in (("the clip's 2,200", thinned), ("all 96,000", mixtures)):
            demixer = FastICA(2, random_state=0).fit(samples.T).components_
            note(table, f"FastICA on {name} samples", judged(demixer, samples, MIXING))
        note(table, "best sensor", scores.score(np.eye(4), MIXING, NOISE * np.eye(4)))
    show("4 nodes, 2 sources, 15 pairs of speakers", table, " rounds")
    check(table, bounds)


def on_the_grid(bounds: Bounds) -> None:
    table: Table = {}
    centre = [6, 7, 8, 11, 12, 13, 16, 17, 18]
    for seed in range(GRID_DRAWS):
        b, mixing = grid_case(seed, GRID_SAMPLES)
        weights = np.zeros((4, 25))
        weights[:, centre] = clip.solve(clip.as_sent(b[centre, :1200], 8), 4, 8).weights
        even = online.gains(b)
        sent, start = blocks.as_sent(b[:, :2500], even, 50), online.start_for(b * even[:, None], 4)
        demixers = {
            "clip, the middle node": weights,
            "scheme1, 8 neighbours": blocks.scheme1(sent, within(1.5), 200, 0.1, 100)[-1] * even,
        }
        rules = [
            (8, "", online.Central(5 * start.T, likelihood=True)),
            (9, "", online.Central(start)),
            (10, ", all linked", online.Scheme1(within(6), 10)),
            (10, ", 8 neighbours", online.Scheme1(within(1.5), 10)),
            (11, ", 8 neighbours", online.Scheme1(within(1.5), 11)),
        ]
        for number, graph, rule in rules:
            gain = online.gains(b, algorithm=number)
            online.run(rule, b * gain[:, None], online.usual_steps(number, GRID_SAMPLES, GRID_BATCH))
            demixers[f"algorithm{number}{graph}"] = rule.demixer() * gain
        demixers["FastICA"] = FastICA(4, random_state=0).fit(b.T).components_
        for name, demixer in demixers.items():
            note(table, name, judged(demixer, b, mixing))
    show(f"25 nodes, 4 sources, {GRID_DRAWS} mixtures", table)
    check(table, bounds)


def savings(bounds: Bounds) -> None:
    table: Table = {}
    graphs = {"8 neighbours": 1.5, "all linked": 6}
    for (graph, reach), noise, seed in itertools.product(graphs.items(), (0, NOISE), range(3)):
        b, mixing = grid_case(seed, GRID_SAMPLES, noise)
        rule = online.Scheme1(within(reach), 12)
        gain = online.gains(b, within(reach))
        online.run(rule, b * gain[:, None], online.usual_steps(12, GRID_SAMPLES, 1))
        saved = 100 * np.array(saving(rule, within(reach), GRID_SAMPLES))
        note(table, f"{graph}, noise {noise:g}", judged(rule.demixer() * gain, b, mixing, noise), *saved)
    show("Algorithm 12 on that grid, 3 mixtures", table, "  % of messages, % of power saved")
    for name, rows in table.items():
        bounds.at_least(
            f"the SIR of Algorithm 12, {name},",
            np.median(rows, axis=0)[0],
            28 if name.endswith(f"{NOISE:g}") else 35,
        )
    for graph, least in LEAST_SAVED.items():
        saved = np.median(table[f"{graph}, noise 0"], axis=0)[2:].min()
        bounds.at_least(f"the percentage that Algorithm 12 saves, {graph},", saved, least)


def right_or_marked(bounds: Bounds) -> None:
    """The campaign's mixtures and judge on the host's copy of the nodes' solver, for a larger count."""
    print(f"\n{'clip, generated mixtures':32}{'clips':>7}{'wrong but unmarked':>20}{'right but marked':>18}")
    for length in (800, 2200):
        clips, wrong, marked = Counter(), Counter(), Counter()
        for seed in range(200_000, 200_000 + CLIPS):
            random = np.random.default_rng([length, seed])
            sensors, sources = SHAPES[random.integers(len(SHAPES))]
            fault = str(random.choice(FAULTS[1:])) if random.random() < 0.75 else "none"
            made = case(fault, seed, sensors, sources, length)
            found = clip.solve(clip.as_sent(made.mixtures, 8), made.asked, 8)
            right = bool(found.weights.any()) and made.sir_db(found.weights) >= GOOD_DB
            row = {"none": "no fault", "one more source": "a further source"}.get(fault, "other faults")
            clips[row] += 1
            wrong[row] += found.determined and not right
            marked[row] += right and not found.determined
        for row in sorted(clips):
            print(f"{f'{length} samples, {row}':32}{clips[row]:7}{wrong[row]:20}{marked[row]:18}")
        bounds.at_most(f"wrong but unmarked clips of {length}", wrong.total(), 0.002 * CLIPS)
        bounds.at_most(f"clean clips of {length} marked", marked["no fault"], 0.13 * clips["no fault"])


if __name__ == "__main__":
    print(f"Medians, in dB unless marked, on {ORIGIN}.")
    with tempfile.TemporaryDirectory() as scratch, Bounds() as bounds:
        if not SPEECH.is_dir():
            print(absent(SPEECH), "The bounds are for speech, so none is checked.")
        checked = bounds if SPEECH.is_dir() else Bounds()
        on_four_nodes(Path(scratch), checked)
        on_the_grid(checked)
        savings(checked)
        right_or_marked(bounds)
