"""Runs the points of a sweep that its store lacks, and writes the table and the plot."""

import hashlib
import itertools
import json
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fieldmesh.contract.lookup import task_for
from fieldmesh.errors import ArgumentError, FieldmeshError
from fieldmesh.progress import Progress, silent
from fieldmesh.project import load_project
from fieldmesh.project.network import Network
from fieldmesh.project.outputs import check_output, sparing
from fieldmesh_hil.emulator.faults import read_schedule
from fieldmesh_hil.sweep import jobs, plot, table
from fieldmesh_hil.sweep.bundle import Bundle, Packer
from fieldmesh_hil.sweep.grid import MOST_POINTS, spelt
from fieldmesh_hil.sweep.identity import as_first_stored, decisive_settings
from fieldmesh_hil.sweep.pools import DaskPool, Failure, LocalPool, Pool
from fieldmesh_hil.sweep.store import Store
from fieldmesh_hil.sweep.table import Row

STORE, TABLE, PLOT = "points.store", "sweep.csv", "sweep.html"


@dataclass(frozen=True)
class FinishedSweep:
    rows: list[Row]
    reused: int  # points that the store had already
    table: Path
    plot: Path


@dataclass(frozen=True, eq=False)
class _Case:
    """One combination of values, ready to send. It is designed once, for all its seeds."""

    bundle: Bundle
    overrides: dict[str, Any]
    identity: str  # all that decides its results, but the seed

    def digest(self, seed: int) -> str:
        return hashlib.sha256(f"{self.identity} {seed}".encode()).hexdigest()[:32]


def sweep(
    project: Path,
    vary: Mapping[str, Sequence[Any]],
    out: Path,
    *,
    seeds: Sequence[int] = range(3),
    engine: str = "firmware",
    first: int = 0,
    epochs: int | None = None,
    faults: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
    warn: Callable[[str], None] = lambda text: None,
) -> FinishedSweep:
    """`vary` gives values by dotted key; None is the key's default. `out` is a folder, new or to resume."""
    vary = {key: list({spelt(value): value for value in values}.values()) for key, values in vary.items()}
    _check(math.prod(map(len, vary.values())) * len(seeds), out, engine, faults, workers, scheduler)
    schedule = read_schedule(faults, Network.of(load_project(project))) if faults else []
    how = jobs.Emulation(engine, first, epochs, tuple(schedule), version("fieldmesh"))
    grid = [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
    packer = Packer()
    cases = [_case(project, values, how, packer) for values in grid]
    ready = [case for case in cases if isinstance(case, _Case)]
    if not ready and isinstance(cases[0], jobs.Refusal):  # a misspelt key, most likely
        raise FieldmeshError(cases[0].reason)

    with sparing(project, files=[faults, *packer.files]):
        for name in (STORE, TABLE, PLOT):
            check_output(out / name)
    store = Store(out / STORE)
    if store.damaged:
        warn(f"{out / STORE}: damaged lines were skipped ({store.damaged}). Points it lacks are run again.")
    left = {case: [seed for seed in seeds if case.digest(seed) not in store.results] for case in ready}
    total, failures = len(ready) * len(seeds), {}
    reused = total - sum(map(len, left.values()))
    if reused < total:
        pool = LocalPool(workers or _cores()) if scheduler is None else DaskPool(scheduler, warn)
        with closing(pool):
            progress("Sweeping", reused, total)
            for done, (digest, result) in enumerate(_run(pool, left, how), reused + 1):
                if isinstance(result, Failure):
                    failures[digest] = {"status": "failed", "reason": result.reason}
                else:
                    store.add(digest, _stored(result))
                progress("Sweeping", done, total)

    results = store.results | failures
    rows = [
        Row(values, seed, **(results[case.digest(seed)] if isinstance(case, _Case) else _stored(case)))
        for values, case in zip(grid, cases, strict=True)
        for seed in seeds
    ]
    table.write(rows, out / TABLE)
    plot.write(rows, engine, out / PLOT)
    return FinishedSweep(rows, reused, out / TABLE, out / PLOT)


def _check(
    points: int, out: Path, engine: str, faults: Path | None, workers: int | None, scheduler: str | None
) -> None:
    if not 1 <= points <= MOST_POINTS:
        raise ArgumentError(
            f"A sweep has 1 to {MOST_POINTS:,} points, not {points:,}. Change the values or the seeds."
        )
    if engine not in ("firmware", "model"):
        raise ArgumentError(f"There is no engine {engine!r}. Choose firmware or model.")
    if engine == "model" and faults:
        raise ArgumentError("The engine model has no frames, clocks or faults. Use --engine firmware.")
    if workers is not None and scheduler is not None:
        raise ArgumentError("--workers counts local processes, and a cluster has its own. Leave one out.")
    if out.exists() and not out.is_dir():
        raise FieldmeshError(f"{out} is a file. --out names the folder for a sweep's table and plot.")
    for name in (TABLE, PLOT):
        if (out / name).exists() and not (out / STORE).exists():
            raise FieldmeshError(
                f"{out / name} exists already, with no {STORE} to resume from. Choose another folder."
            )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _case(path: Path, values: dict[str, Any], how: jobs.Emulation, packer: Packer) -> _Case | jobs.Refusal:
    try:
        project = load_project(path, values)
        project.task_settings(task_for(project).Settings)
        bundle, moved = packer.pack(project)
    except FieldmeshError as error:
        return jobs.Refusal(str(error))
    decisive = [decisive_settings(project), bundle.digest, asdict(how, dict_factory=as_first_stored)]
    return _Case(bundle, values | moved, json.dumps(decisive, sort_keys=True, default=str))


def _run(pool: Pool, left: dict[_Case, list[int]], how: jobs.Emulation) -> Iterable[tuple[str, Any]]:
    """Each point's digest and result, as they come."""
    bundles = {bundle: pool.share(bundle) for bundle in {case.bundle for case in left if left[case]}}
    for case in filter(left.get, left):
        pool.submit((case, None), jobs.design, bundles[case.bundle], case.overrides, how)
    for (case, seed), result in pool.results():
        if seed is not None:
            yield case.digest(seed), result
        elif isinstance(result, bytes):
            arguments = bundles[case.bundle], case.overrides, how, pool.share(result)
            for each in left[case]:
                # Before further designs, so that an interruption wastes little.
                pool.submit((case, each), jobs.measure, *arguments, each, urgent=True)
        else:
            yield from ((case.digest(each), result) for each in left[case])


def _stored(result: jobs.Figures | jobs.Refusal) -> dict[str, Any]:
    if isinstance(result, jobs.Refusal):
        return {"status": "refused", "reason": result.reason}
    return {"status": "ok", "figures": result}
