"""Runs the campaign, and prints a row for each task. Run it again to resume."""

import argparse
import math
from collections import Counter
from contextlib import closing
from itertools import count
from pathlib import Path

from benchmarks.campaign.clone import cluster_job, code_digest
from benchmarks.campaign.trial import TASKS, run_site
from benchmarks.support.bounds import Bounds
from fieldmesh import FieldmeshError
from fieldmesh_hil.sweep.pools import DaskPool, Failure, LocalPool
from fieldmesh_hil.sweep.store import Store

_COLUMNS = {
    "sites": "designs",
    "refused": "refused",
    "schedules": "schedules",
    "asleep": "asleep",
    "calm": "no fault",
    "results": "results",
    "marked": "marked",
    "wrong": "wrong",
    "before": "faultless",
    "causeless": "no cause",
    "seconds": "CPU s",
}
# The shares of results that may be wrong, and marked without cause. docs/testing.md says why not 0.
_ALLOWED = {"collaboration": (0.002, 0.005), "separation": (0.003, 0.3)}


def run(pool, store, task, numbers, wanted, job=run_site):
    """Yields the number and the result or Failure of sites in turn, until they have `wanted` schedules."""
    name, numbers, most = f"{code_digest()} {task}", iter(numbers), TASKS[task][1][0].schedules
    promised, results = 0, pool.results()  # a site under way is taken to give the most that it can
    while True:
        while promised < wanted and (number := next(numbers, None)) is not None:
            if kept := store.results.get(f"{name} {number}"):
                promised += kept["counts"].get("schedules", 0)
                yield number, kept
            else:
                promised += most
                pool.submit(number, job, task, number)
        number, result = next(results, (None, None))
        if result is None:
            return
        if not isinstance(result, Failure):
            store.add(f"{name} {number}", result)
            promised -= most - result["counts"].get("schedules", 0)
        yield number, result


def main(bounds, options):
    store = Store(options.out / "campaign.store")
    totals = {task: Counter() for task in options.tasks or TASKS}
    pool = DaskPool(options.scheduler, print) if options.scheduler else LocalPool(options.workers)
    job = cluster_job() if options.scheduler else run_site
    with closing(pool):
        for task, total in totals.items():
            wanted = math.inf if options.site else options.schedules * TASKS[task][0] / 100
            numbers = options.site or count(options.first)
            for number, result in run(pool, store, task, numbers, wanted, job):
                if isinstance(result, Failure):
                    bounds.holds(f"{task} site {number} did not run. {result.reason}", False)
                    continue
                total.update(result["counts"])
                for note in result["notes"]:
                    print(note, flush=True)
            print(f"{task}: {total['schedules']} schedules done", flush=True)
    print(f"{'':14}", *(f"{title:>9}" for title in _COLUMNS.values()))
    for task, total in (totals | {"all": sum(totals.values(), Counter())}).items():
        print(f"{task:14}", *(f"{total[name]:9,.0f}" for name in _COLUMNS))
    for task, total in totals.items():
        wrong, causeless = _ALLOWED.get(task, (0, 0))
        bounds.at_most(f"{task}: wrong but unmarked", total["wrong"], wrong * total["results"])
        bounds.at_most(f"{task}: marked without cause", total["causeless"], causeless * total["before"])
        # Marking everything would never be wrong.
        bounds.at_most(f"{task}: marked", total["marked"], 0.8 * total["results"])


def _task(name):
    if name not in TASKS:
        raise argparse.ArgumentTypeError(f"choose from {', '.join(TASKS)}")
    return name


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.campaign", description=__doc__)
    parser.add_argument("tasks", nargs="*", type=_task, help="all by default")
    parser.add_argument("--schedules", type=int, default=5000, help="of which each task has a fixed share")
    parser.add_argument("--first", type=int, default=0, help="the number of each task's first site")
    parser.add_argument("--site", type=int, action="append", help="run only this one; may be repeated")
    parser.add_argument("--workers", type=int, default=2, help="local processes")
    parser.add_argument("--scheduler", help="a Dask cluster, whose workers were started in a clone")
    parser.add_argument("--out", type=Path, default=Path("build"), help="the folder of campaign.store")
    options = parser.parse_args()
    if min(options.workers, options.schedules) < 1 or min([options.first, *(options.site or [])]) < 0:
        parser.error("--workers and --schedules start at 1, and sites at 0")
    try:
        with Bounds() as bounds:
            main(bounds, options)
    except FieldmeshError as error:
        parser.exit(1, f"{error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "The sites done so far are kept. Run the same command again to resume.\n")
