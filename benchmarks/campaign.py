"""Random networks under random fault schedules: is every estimate right or marked?

python -m benchmarks.campaign [SCHEDULES [FIRST]]
"""

import itertools
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.support import fits, sites
from benchmarks.support.bounds import Bounds
from fieldmesh import FieldmeshError
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh_hil.emulator.faults import KINDS, Fault

EPOCHS = 7
SCHEDULES_PER_NETWORK = 5


def random_site(folder, seed):
    """Draws networks until `design` accepts one. Gives its design, its basis and how many were refused."""
    random = np.random.default_rng([1, seed])
    for refused in itertools.count():
        positions = sites.grid(random.integers(3, 6), random.integers(2, 4), random.integers(1 << 30))
        readings = sites.field_readings(
            positions, EPOCHS, random.choice([0, 20, 1000]), random.integers(1 << 30)
        )
        readings[random.random(readings.shape) < 0.03] = np.nan
        task = {
            "basis": str(random.choice(["constant", "plane"], p=[0.25, 0.75])),
            "cost": str(random.choice(["squared", "huber"], p=[0.3, 0.7])),
            "method": str(random.choice(["sums", "gather"], p=[0.85, 0.15])),
            "width": 3.0,
        }
        network = {"range_m": float(random.uniform(11, 20)), "loss": float(random.choice([0, 0.1, 0.3]))}
        network["burst"] = 4 if network["loss"] and random.random() < 0.2 else None
        sensor = {"period_s": 300 if random.random() < 0.3 else None}
        sites.write_project(folder, positions, readings, network=network, task=task, sensor=sensor)
        try:
            design = design_for(load_project(folder))
        except FieldmeshError:
            continue
        return design, fits.plane(positions)[:, : 1 if task["basis"] == "constant" else 3], refused


def random_schedule(design, seed):
    random = np.random.default_rng([2, seed])
    network, rounds = design.network, design.timing.rounds
    faults = []
    for kind in random.choice([*KINDS, "reboot", "death", "loss"], random.integers(1, 5)):
        link = random.integers(len(network.senders))
        values = {
            "nodes": random.choice(network.ids, random.integers(1, 5) if kind == "partition" else 1).tolist(),
            "link": [network.ids[network.senders[link]], network.ids[network.receivers[link]]],
            "share": float(random.uniform(0.1, 0.7)),
            "burst": float(random.choice([1, 3, 15])),
            "ppm": float(random.uniform(-2000, 2000)),
            "value": float(random.normal(0, 10)),
        }
        needed, optional = KINDS[kind]
        keys = {key: values[key] for key in (*needed, *optional) if key in needed or random.random() < 0.4}
        if "link" in keys:
            keys.pop("nodes", None)
        length = [{}, {"epochs": random.integers(1, 3)}, {"rounds": random.integers(1, rounds)}][
            random.integers(3)
        ]
        when = {"epoch": random.integers(EPOCHS - 2), "round": random.integers(rounds)}
        faults.append(Fault.of(str(kind), **keys, **when, **length))
    return faults


def count(run, basis):
    """Judges every estimate against an independent fit to the readings that it claims to cover."""
    scalars, tolerance = run.design.blueprint.scalars, run.design.blueprint.tolerance
    width = scalars["width"] if scalars["cost"] == "huber" else np.inf
    total = Counter()
    for epoch in run.epochs():
        total.update(epochs=1, estimates=int((epoch.status >= 0).sum()), marked=int((epoch.status > 0).sum()))
        for without in set(epoch.without[epoch.settled]):
            readings = np.where(np.arange(len(basis)) == without, np.nan, epoch.readings[:, 0])
            judged = epoch.settled & (epoch.without == without)
            miss = np.abs(epoch.values[:, 0] - fits.huber_fit(basis, readings, width))
            total["wrong"] += int((~(miss[judged] <= tolerance)).sum())  # NaN is wrong too
    return total


def run_schedule(root, seed, faulty=True):
    site = seed // SCHEDULES_PER_NETWORK
    design, basis, _ = random_site(root / str(site), site)
    faults = random_schedule(design, seed) if faulty else []
    with sites.emulate(root / str(site), seed=seed, faults=faults) as run:
        return count(run, basis), faults


def main(bounds, schedules=1000, first=0):
    totals, rounds, refused = {True: Counter(), False: Counter()}, [], 0
    seeds = range(first, first + schedules)
    for site, own_seeds in itertools.groupby(seeds, lambda seed: seed // SCHEDULES_PER_NETWORK):
        with tempfile.TemporaryDirectory() as root:
            design, basis, redrawn = random_site(Path(root), site)
            rounds.append(design.timing.rounds)
            refused += redrawn
            runs = [(seed, random_schedule(design, seed)) for seed in own_seeds]
            for seed, faults in [*runs, (site * SCHEDULES_PER_NETWORK, [])]:
                with sites.emulate(Path(root), seed=seed, faults=faults) as run:
                    total = count(run, basis)
                totals[bool(faults)] += total + Counter(runs=1)
                if total["wrong"] or (total["marked"] and not faults):
                    print(f"seed {seed}: {dict(total)}", *(f"{f.epoch}: {f}" for f in faults), sep="\n  ")
        if len(rounds) % 20 == 0:
            print(f"{totals[True]['runs']} of {schedules} schedules", flush=True)
    print(f"{len(rounds)} networks of {min(rounds)} to {max(rounds)} rounds; {refused} more had no design.")
    names = ("runs", "epochs", "estimates", "marked", "wrong")
    print(f"{'':14}", *(f"{name:>10}" for name in names))
    for faulty, total in totals.items():
        print(f"{'with faults' if faulty else 'without':14}", *(f"{total[name]:10}" for name in names))
    bounds.at_most("wrong but unmarked", totals[True]["wrong"] + totals[False]["wrong"], 0)
    bounds.at_most("marked with no fault", totals[False]["marked"], 0)
    # Marking everything would never be wrong.
    bounds.at_most("the share marked under faults", totals[True]["marked"] / totals[True]["estimates"], 0.5)


if __name__ == "__main__":
    with Bounds() as bounds:
        main(bounds, *map(int, sys.argv[1:]))
