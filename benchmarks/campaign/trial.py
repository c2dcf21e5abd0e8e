"""One site of the campaign: a design, run once with no fault and then under several schedules."""

import itertools
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.campaign import agreement, collaboration, field, precoding, separation
from benchmarks.campaign.schedules import random_faults
from fieldmesh import FieldmeshError
from fieldmesh.runs import Run
from fieldmesh_hil.emulator import engines

# For each task: its share of the schedules in percent, and the kinds of site, which take turns.
TASKS = {
    "precoding": (24, [precoding.Precoding]),
    "collaboration": (25, [collaboration.Collaboration]),
    "separation": (1, [separation.Separation]),
    "field": (30, [field.Field]),
    "average": (9, [agreement.Average]),
    "regression": (
        5,
        [agreement.PlaneRegression, agreement.TableRegression] * 2 + [agreement.ConstrainedRegression],
    ),
    "budget": (6, [agreement.Shares] * 3 + [agreement.Exchange]),
}
_MOST_WORK = 25_000  # rounds of a node, over a design's schedules: a slow design gets fewer of them


def _random(task, *numbers):
    return np.random.default_rng([*task.encode(), *numbers])


def draw_site(folder, task, number):
    """Draws sites until `design` accepts one. Also gives its reasons for refusing the others."""
    random, kinds, refusals = _random(task, number), TASKS[task][1], []
    for attempt in itertools.count():
        (folder / str(attempt)).mkdir()
        site = kinds[number % len(kinds)](folder / str(attempt), random)
        try:
            site.design  # noqa: B018
        except FieldmeshError as error:
            refusals.append(str(error))
        else:
            return site, refusals


def emulate(site, random, faulty):
    """Gives the run, its faults in words, and the epoch in which the first of them starts."""
    spoil = faulty and random.random() < 0.6
    inputs, in_data = site.inputs(random, spoil)
    count = random.integers(0 if in_data else 1, 5) if faulty and site.engine == "firmware" else 0
    faults = random_faults(site.design, random, count, max(site.epochs * 2 // 3, 1), site.unfit)
    path, seed = site.folder / "campaign.run", int(random.integers(1 << 30))
    options = {"engine": site.engine, "epochs": site.epochs, "faults": faults, "inputs": inputs}
    engines.emulate(site.project, site.design, path, seed=seed, overwrite=True, **options)
    words = [f"epoch {fault.epoch}, round {fault.round}: {fault}" for fault in faults]
    onsets = [fault.epoch for fault in faults] + [0] * bool(site.flaw) + ([in_data.onset] if in_data else [])
    return Run(path), words + [str(in_data)] * bool(in_data), min(onsets, default=site.epochs)


def count(site, run, onset):
    """A mark is without cause if no fault of any kind has started yet. So is a result that never came."""
    total = Counter()
    for epoch in map(run.epoch, range(site.epochs)):
        if epoch.number < onset:
            total.update(dict.fromkeys(("before", "causeless"), (epoch.status < 0).sum()))
        for settled, right in site.judge(epoch):
            before = epoch.number < onset
            total.update(results=1, marked=not settled, wrong=settled and not right)
            total.update(before=before, causeless=before and not settled)
    return Counter({name: int(value) for name, value in total.items()})


def run_site(task, number, schedules=None):
    """The counts, and a note on each run that had a result wrong, or marked without cause."""
    began, notes = time.process_time(), []
    with tempfile.TemporaryDirectory() as folder:
        site, refusals = draw_site(Path(folder), task, number)
        total = Counter(sites=1, refused=len(refusals))
        if schedules is None:
            work = site.epochs * site.design.timing.rounds * len(site.design.network)
            schedules = min(site.schedules, max(2, _MOST_WORK // work))
        # With a flaw in the design's data, even the run with no further fault is a schedule.
        runs = range(schedules) if site.flaw else range(schedules + 1)
        for index in runs if site.engine == "firmware" else [0]:
            run, words, onset = emulate(site, _random(task, number, index + 1), faulty=index > 0)
            with run:
                found = count(site, run, onset)
            total += found + Counter({"schedules" if onset < site.epochs else "calm": 1})
            total["asleep"] += "power.sleep" in site.pace and onset < site.epochs
            if found["wrong"] or found["causeless"]:
                about = f"{found['wrong']} wrong, {found['causeless']} marked without cause"
                lines = [
                    f"{task} site {number}, run {index}: {about}",
                    str(site.keys | site.pace),
                    site.flaw,
                    *words,
                ]
                notes.append("\n  ".join(str(line) for line in lines if line))
    return {"counts": total | Counter(seconds=time.process_time() - began), "notes": notes}
