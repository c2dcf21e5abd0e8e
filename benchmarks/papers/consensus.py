"""Chapters 4 and 5 of Mir Alavi's thesis, "Distributed Processing of Blind Source Separation".

Chapter 5 fits two coefficients on a 5x5 grid, from one noise-free row a node, to a mean square error of
1e-10. Chapter 4 exchanges ten goods among nine nodes. Problems are generated, steps are the thesis's in
place of the host's, and each figure is a median over a few problems. Asynchronous runs step the firmware's
own tasks. ADMM, the rival, is written out here.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np
from plotly.graph_objects import Figure, Scatter

from benchmarks.papers.claims import Claim
from benchmarks.support import agreement, jacobi_admm
from fieldmesh.tasks.agreement.model import METHODS, lay_out

AMM, DDBI = "Consensus by AMM (thesis, chapter 5)", "Shared budgets by DDBi-ADMM (thesis, chapter 4)"
PROBLEMS, GOAL, ROUNDS, ACTIVATIONS = 5, 1e-10, 600, 8000


def forced(case: Any, name: str, rho: float, relax: float | None = None) -> Any:
    """The case with another method and steps."""
    design, method = case.design, METHODS[name]
    width = int(design.blueprint.arrays["starts"][1])
    design.blueprint.arrays |= lay_out(design.network, width, method)
    design.blueprint.arrays.pop("units", None)  # the thesis takes goods as they are
    design.blueprint.scalars |= {"method": method.firmware, "rho": rho, "relax": relax or method.relax}
    return case


def errors(iterates: Iterator[Any], answer: Any, limit: int, goal: float = GOAL) -> list[float]:
    """Mean square errors, until the goal is met or they run away."""
    found = []
    for x in islice(iterates, limit):
        found.append(float(((x - answer) ** 2).sum(axis=1).mean()))
        if not goal < found[-1] < 1e12:
            break
    return found


def needed(curves: list[list[float]], stride: int = 1) -> float:
    return float(np.median([stride * len(curve) if curve[-1] <= GOAL else np.inf for curve in curves]))


def words(counts: dict[Any, float]) -> str:
    return ", ".join(
        f"{name}: {f'{n:.0f}' if np.isfinite(n) else 'not reached'}" for name, n in counts.items()
    )


def chart(curves: dict[str, list[float]], x: str, y: str, stride: int = 1) -> Figure:
    traces = [
        Scatter(y=curve, x0=stride, dx=stride, name=name, mode="lines") for name, curve in curves.items()
    ]
    return Figure(traces).update_layout(
        xaxis_title=x, yaxis_title=y, yaxis_type="log", yaxis_exponentformat="e"
    )


def waking(case: Any, rates: Any = None, stride: int = 25) -> Iterator[Any]:
    """All results after every `stride` activations: in turn, or at random with these rates."""
    nodes = agreement.BareNodes(case)
    size = len(nodes.tasks)
    for start in count(0, stride):
        turn = np.arange(start, start + stride) % size
        for node in turn if rates is None else nodes.random.choice(size, stride, p=rates / rates.sum()):
            nodes.wake(int(node))
        yield np.array([task.result() for task in nodes.tasks.values()], float)


def admm(case: Any, on_edges: bool) -> Iterator[Any]:
    """(5.10) with a master, a result a round; or (5.11) on one edge at a time, a result every 25. rho = 1."""
    data = np.loadtxt(case.folder / "data.csv", delimiter=",", skiprows=1)[:25, 2:]
    rows, network = data[:, :2], case.design.network
    pairs = np.column_stack([network.receivers, network.senders])
    groups = pairs[pairs[:, 0] < pairs[:, 1]] if on_edges else np.arange(25)[None]
    inverse = np.linalg.inv(
        rows[:, :, None] * rows[:, None] + np.bincount(groups.ravel())[:, None, None] * np.eye(2)
    )
    force, x, pulls = rows * data[:, 2:], np.zeros((25, 2)), np.zeros((*groups.shape, 2))
    multipliers = pulls.copy()
    for step in count(1):
        k = (step - 1) % len(groups)
        members = groups[k]
        x[members] = np.einsum("nik,nk->ni", inverse[members], force[members])
        middle = (x[members] + multipliers[k]).mean(axis=0)
        multipliers[k] += x[members] - middle
        force[members] += middle - multipliers[k] - pulls[k]
        pulls[k] = middle - multipliers[k]
        if not on_edges or step % 25 == 0:
            yield x


def consensus_claims(cases: list[Any]) -> Iterator[Claim]:
    def curves(run: Any, limit: int, *steps: Any) -> list[list[float]]:
        return [errors(run(forced(case, *steps) if steps else case), case.answer(0), limit) for case in cases]

    turns = ACTIVATIONS // 25
    woken = {
        "AMM": curves(waking, turns, "amm", 0.5),
        "Bi-ADMM": curves(waking, turns, "bi-admm", 1.0),
        "ADMM on edges": curves(partial(admm, on_edges=True), turns),
    }
    counts = {name: needed(each, 25) for name, each in woken.items()}
    figure = chart({name: each[0] for name, each in woken.items()}, "activations", "mean square error", 25)
    claim = "Asynchronous AMM and Bi-ADMM need fewer activations than asynchronous ADMM."
    held = max(counts["AMM"], counts["Bi-ADMM"]) < counts["ADMM on edges"]
    yield Claim(AMM, claim, held, f"Activations: {words(counts)}.", figure)

    together = {
        "ADMM with a master": curves(partial(admm, on_edges=False), ROUNDS),
        "AMM": curves(agreement.model_results, ROUNDS, "sync-amm-2", 0.5),
        "Bi-ADMM": curves(agreement.model_results, ROUNDS, "bi-admm", 1.0),
    }
    counts = {name: needed(each) for name, each in together.items()}
    figure = chart({name: each[0] for name, each in together.items()}, "round", "mean square error")
    claim = "In step, ADMM with a master is quicker than AMM and Bi-ADMM, which have none."
    held = counts["ADMM with a master"] < min(counts["AMM"], counts["Bi-ADMM"])
    yield Claim(AMM, claim, held, f"Rounds: {words(counts)}.", figure)

    by_alpha = {
        alpha: needed(curves(waking, turns, "amm", 0.5, alpha / 0.5), 25) for alpha in (0.2, 0.4, 0.5, 0.6)
    }
    claim = "At rho = 0.5, asynchronous AMM is quickest near alpha = 0.4, and fails for alpha above rho."
    held = by_alpha[0.4] == min(by_alpha.values()) and by_alpha[0.6] == np.inf
    yield Claim(
        AMM,
        claim,
        held,
        f"Activations by alpha: {words(by_alpha)}.",
        at_most={"activations at alpha = 0.4": (by_alpha[0.4], 3000)},
    )

    rates = {
        "equal rates": np.ones(25),
        "five nodes a fifth as active": np.where(np.arange(25) % 5 == 2, 0.2, 1),
    }
    counts = {
        name: needed(curves(partial(waking, rates=each), 3 * turns, "amm", 0.5), 25)
        for name, each in rates.items()
    }
    equal, unequal = counts.values()
    claim = "AMM converges when nodes wake at random, at a pace set by the least active."
    yield Claim(AMM, claim, 1.5 * equal < unequal < np.inf, f"Activations: {words(counts)}.")

    printed, halved = (
        needed(curves(agreement.model_results, ROUNDS, "sync-amm-1", 1.0, step)) for step in (1.0, 0.5)
    )
    counts = {"as printed": printed, "with half the multiplier's step": halved}
    claim = "The simpler synchronous updates (5.53)-(5.54) are the ones to use when nodes are in step."
    yield Claim(
        AMM,
        claim,
        printed <= 1.5 * needed(together["AMM"]),
        f"Rounds: {words(counts)}.",
        expected=False,
        at_most={"rounds with half the step": (halved, 250)},
    )


def exchange_claims(root: Path) -> Iterator[Claim]:
    costs = [agreement.exchange_costs(seed, 9, 10, 10) for seed in range(PROBLEMS)]
    answers = [jacobi_admm.optimum(each) for each in costs]
    make = partial(agreement.exchange, goods=10, rows=10, method="ddbi-admm")
    grid = [make(root / f"grid{seed}", seed=seed) for seed in range(PROBLEMS)]
    full = [make(root / f"full{seed}", seed=seed, network={"range_m": 9}) for seed in range(PROBLEMS)]

    def median(runs: Any) -> float:
        return float(
            np.median([jacobi_admm.iterations(run, x) for run, x in zip(runs, answers, strict=True)])
        )

    def ddbi(cases: list[Any], zeta: float = 0.9) -> Iterator[Any]:
        # One frame for all values, as in the thesis, whose messages have no limit on their size.
        for case in cases:
            forced(case, "ddbi-admm", 1.0, zeta).design.blueprint.arrays["rings"][:] = 1
            yield agreement.model_results(case)

    runs = {
        "DDBi-ADMM on the grid": partial(ddbi, grid),
        "DDBi-ADMM on the full graph": partial(ddbi, full),
        "proximal Jacobi": lambda: map(jacobi_admm.proximal, costs),
        "under-relaxed Jacobi": lambda: map(jacobi_admm.under_relaxed, costs),
    }
    counts = {name: median(run()) for name, run in runs.items()}
    figure = chart(
        {name: errors(next(run()), answers[0], 1000) for name, run in runs.items()},
        "round",
        "mean square error",
    )
    sparse, dense, *jacobi = counts.values()
    claim = "At rho = 1, DDBi-ADMM needs fewer rounds than both Jacobi forms of ADMM, on sparse graphs too."
    evidence = f"Rounds to a relative squared error of 1e-6: {words(counts)}."
    yield Claim(
        DDBI, claim, max(sparse, dense) < min(jacobi), evidence, figure, ours="our form of its update"
    )

    tuned = float(np.median([jacobi_admm.best_iterations(jacobi_admm.proximal, each) for each in costs]))
    counts = {"DDBi-ADMM on the full graph": dense, "proximal Jacobi with the best of five rho": tuned}
    claim = "The comparison at rho = 1 is fair to the rivals."
    yield Claim(
        DDBI, claim, dense < tuned, f"Rounds: {words(counts)}.", expected=False, ours="our form of its update"
    )

    by_zeta = {zeta: median(ddbi(full, zeta)) for zeta in (0.5, 0.7, 0.9, 1.0)}
    claim = "Some zeta other than 1 does better than plain Bi-ADMM."
    yield Claim(
        DDBI,
        claim,
        min(by_zeta.values()) < by_zeta[1.0],
        f"Rounds by zeta: {words(by_zeta)}.",
        expected=False,
        ours="our form of its update",
    )

    sweeps = median(
        (x[:, :10] for x in waking(forced(case, "ddbi-admm", 1.0), np.ones(9), 9)) for case in grid
    )
    evidence = f"{9 * sweeps:.0f} activations on the grid, with frames of 218 bytes."
    yield Claim(
        DDBI,
        "DDBi-ADMM also converges when nodes wake at random.",
        sweeps < np.inf,
        evidence,
        ours="our form of its update",
    )


def reproduce() -> list[Claim]:
    with tempfile.TemporaryDirectory() as folder, np.errstate(all="ignore"):
        root = Path(folder)
        cases = [agreement.regression(root / str(seed), seed=seed, noise=0) for seed in range(PROBLEMS)]
        return [*consensus_claims(cases), *exchange_claims(root)]
