"""Rounds that average, regression and budget need, as median/worst over generated problems.

    python -m benchmarks.consensus [TABLE ...] [--problems N]

The firmware's own tasks are stepped, with state and frames in single precision and the host's step sizes.
The answers come from numpy and cvxpy.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.support import agreement, jacobi_admm
from benchmarks.support.bounds import Bounds
from benchmarks.support.data import absent, data_path

LOSSES = (0.0, 0.3, 0.5)
INTEL_LAB = data_path("data/intel-lab")


def row(title: str, *columns: Sequence[float] | str) -> None:
    def count(value: float) -> str:
        return f"{value:.0f}" if np.isfinite(value) else "never"

    cells = (c if isinstance(c, str) else f"{count(np.median(c))}/{count(max(c))}" for c in columns)
    print(f"{title:46}", *(f"{cell:>12}" for cell in cells), flush=True)


def cases(root: Path, make: Callable[..., Any], count: int, loss: float, **keys: Any) -> Iterator[Any]:
    for seed in range(count):
        yield make(Path(tempfile.mkdtemp(dir=root)), seed=seed, network={"loss": loss}, **keys)


def regression(root: Path, count: int, bounds: Bounds) -> None:
    row("5x5 grid regression, to MSE 1e-10", *(f"{loss:.0%} loss" for loss in LOSSES))
    for method in ("relaxed", "amm", "sync-amm-1", "sync-amm-2"):
        columns = []
        for loss in (0.0,) if method.startswith("sync") else LOSSES:
            problems = enumerate(cases(root, agreement.regression, count, loss, method=method))
            columns.append(
                [agreement.BareNodes(c, loss, seed).rounds_to_mse(c.answer(0)) for seed, c in problems]
            )
        row(f"  {method}", *columns)
        bounds.at_most(f"regression by {method}: the most rounds", np.max(columns), 350)
    upsets = [
        agreement.recoveries(c, seed) for seed, c in enumerate(cases(root, agreement.regression, count, 0.3))
    ]
    for name in upsets[0]:
        row(f"  relaxed, after {name}", "", [each[name] for each in upsets])
        bounds.at_most(f"the most rounds after {name}", max(each[name] for each in upsets), 400)


def budget(root: Path, count: int, bounds: Bounds) -> None:
    row("Budget of 25 nodes, to 1e-4 of cvxpy", *(f"{loss:.0%} loss" for loss in LOSSES))
    for method in ("relaxed", "ddbi-admm"):
        columns = []
        for loss in LOSSES:
            problems = enumerate(cases(root, agreement.budget, count, loss, method=method))
            columns.append(
                [agreement.BareNodes(c, loss, seed).rounds_to_within(c.answer(0)) for seed, c in problems]
            )
        row(f"  {method}", *columns)
        bounds.at_most(f"budget by {method}: the most rounds", np.max(columns), 170)


def exchange(root: Path, count: int, bounds: Bounds) -> None:
    count = max(1, count // 2)
    row("Exchange of 10 goods, 9 nodes, to 1e-6", "10 rows", "20 rows")
    problems = {
        rows: [agreement.exchange_costs(seed, 9, 10, rows) for seed in range(count)] for rows in (10, 20)
    }
    for method in ("relaxed", "ddbi-admm"):
        columns = []
        for rows, all_costs in problems.items():
            made = cases(root, agreement.exchange, count, 0.0, goods=10, rows=rows, method=method)
            columns.append([
                jacobi_admm.iterations(agreement.model_results(case), jacobi_admm.optimum(costs))
                for case, costs in zip(made, all_costs, strict=True)
            ])  # fmt: skip
        row(f"  {method}, on the grid", *columns)
        for rows, column, most in zip(problems, columns, (250, 70), strict=True):
            bounds.at_most(f"exchange by {method}, {rows} rows: the most rounds", max(column), most)
    for solver in (jacobi_admm.proximal, jacobi_admm.under_relaxed):
        name = f"  {solver.__name__.replace('_', '-')} Jacobi ADMM"
        fixed = (
            [jacobi_admm.iterations(solver(c), jacobi_admm.optimum(c)) for c in cs]
            for cs in problems.values()
        )
        row(f"{name}, rho = 1", *fixed)
        row(
            f"{name}, best of 5 rho",
            *([jacobi_admm.best_iterations(solver, c) for c in cs] for cs in problems.values()),
        )


def average(root: Path, count: int, bounds: Bounds) -> None:
    row("Average, engine model", "rounds", "marked", "worst miss", "CPU s")
    sites = {
        "100x100 grid, 10% loss, 1 epoch": (
            agreement.average(root / "large", (100, 100), 0, {"loss": 0.1}),
            1,
            1,
        )
    }
    if INTEL_LAB.exists():
        epochs = min(1440, 10 * count)  # the last hold the failing sensors
        sites[f"Intel Lab, last {epochs} epochs"] = (
            agreement.intel_lab(root / "intel", INTEL_LAB),
            1440 - epochs,
            epochs,
        )
    else:
        print(absent(INTEL_LAB))
    for title, (case, first, epochs) in sites.items():
        start = time.process_time()
        with case.emulate(engine="model", first=first, epochs=epochs) as run:
            spent, miss = time.process_time() - start, max(map(case.miss, run.epochs()))
            row(
                f"  {title}",
                str(run.design.timing.rounds),
                str(run.summary.unsettled),
                f"{miss:.1e}",
                f"{spent:.0f}",
            )
            bounds.at_most(f"{title}: the worst miss", miss, 1e-5)
            bounds.at_most(f"{title}: the number marked", run.summary.unsettled, 0)
            bounds.at_most(f"{title}: rounds", run.design.timing.rounds, 4000)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (regression, budget, exchange, average)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(tables)}; by default all")
    parser.add_argument("--problems", type=int, default=10)
    options = parser.parse_args()
    if unknown := set(options.tables) - set(tables):
        parser.error(f"there is no table {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as folder, Bounds() as bounds:
        for chosen in options.tables or tables:
            tables[chosen](Path(folder), options.problems, bounds)
