"""Random networks under random fault schedules. `make campaign` runs a thousand and prints the totals."""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from fieldmesh import FieldmeshError
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh_hil.emulator.faults import KINDS, Fault
from support import fits, sites

EPOCHS = 7
SCHEDULES_PER_NETWORK = 5


def random_site(folder, seed):
    """Draws generated networks until the design accepts one."""
    random = np.random.default_rng([1, seed])
    while True:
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
        if design.timing.rounds < 1000:
            return design, fits.plane(positions)[:, : 1 if task["basis"] == "constant" else 3]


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
    """Judges every estimate against the tests' own fit to the readings that it claims to cover."""
    scalars, tolerance = run.design.blueprint.scalars, run.design.blueprint.tolerance
    width = scalars["width"] if scalars["cost"] == "huber" else np.inf
    total = Counter()
    for epoch in run.epochs():
        total.update(epochs=1, estimates=int((epoch.status >= 0).sum()), marked=int((epoch.status > 0).sum()))
        for without in set(epoch.without[epoch.settled]):
            readings = np.where(np.arange(len(basis)) == without, np.nan, epoch.readings[:, 0])
            judged = epoch.settled & (epoch.without == without)
            miss = np.abs(epoch.values[:, 0] - fits.huber_fit(basis, readings, width))
            total["wrong"] += int((miss[judged] > tolerance).sum())
    return total


def run_schedule(root, seed, faulty=True):
    site = seed // SCHEDULES_PER_NETWORK
    design, basis = random_site(root / str(site), site)
    faults = random_schedule(design, seed) if faulty else []
    with sites.emulate(root / str(site), seed=seed, faults=faults) as run:
        return count(run, basis), faults


def main(schedules, first=0):
    totals = {True: Counter(), False: Counter()}
    for seed in range(first, first + schedules):
        with tempfile.TemporaryDirectory() as root:
            for faulty in [True, False] if seed % SCHEDULES_PER_NETWORK == 0 else [True]:
                total, faults = run_schedule(Path(root), seed, faulty)
                totals[faulty] += total + Counter(runs=1)
                if total["wrong"] or (total["marked"] and not faulty):
                    print(
                        f"seed {seed}: {dict(total)}",
                        *(f"{f.epoch}: {f}" for f in faults),
                        sep="\n  ",
                        flush=True,
                    )
    names = ("runs", "epochs", "estimates", "marked", "wrong")
    print(f"{'':14}", *(f"{name:>10}" for name in names))
    for faulty, total in totals.items():
        print(f"{'with faults' if faulty else 'without':14}", *(f"{total[name]:10}" for name in names))
    return bool(totals[True]["wrong"] or totals[False]["wrong"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:] or ["1000"])))
