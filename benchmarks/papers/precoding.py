"""The experiments of Servetnyk and Fung's paper on distributed joint transmitter selection and precoding.

The setting is the paper's: 7 sites, 3 users each, 4 x 2 antennas, 1 W, a leakage limit of 1e-4 W. Its
channel scale makes one kind of limit idle, so the generated channels are scaled until both kinds bind.
Each figure is a mean over a few draws, and every objective is scored after scaling back within the limits.
"The paper's step" is its linear step (9) with the signs corrected, the iterates averaged, and price steps
of 3 / sqrt(n), which do better than the printed 1 / n.
"""

from functools import cache
from typing import Any

import numpy as np
from plotly.graph_objects import Figure, Scatter

from benchmarks.papers.claims import Claim
from fieldmesh.design.precoding import Precoding, hexagonal_layout, precoders

PAPER = "Joint transmission (Servetnyk and Fung)"
LIMIT_W, NOISE_W = 1e-4, 10**-3.3
DRAWS, STEPS = 3, 400
GRAPHS = {"2 nearest": 2, "3 nearest": 3, "full": 6}


@cache
def solve(seed: int, neighbours: int = 3, users_per_site: int = 3, **options: Any) -> Precoding:
    layout = hexagonal_layout(7, users_per_site, seed=seed)
    return precoders(
        layout.channels, 1.0, LIMIT_W, graph=layout.nearest(neighbours), noise=NOISE_W, **options
    )


def progress(alpha: float = 0.0, **options: Any) -> Any:
    """Mean of distributed over central, at each of the steps at which the network takes stock."""
    fixed = {"method": "distributed", "tolerance": 0.0, "max_steps": STEPS, "alpha": alpha}
    curves = [
        solve(seed, **fixed, **options).history.feasible / solve(seed, alpha=alpha).upper_bound
        for seed in range(DRAWS)
    ]
    return np.mean(curves, axis=0)


def plot(across: str, up: str, points: Any, curves: dict[str, Any]) -> Figure:
    figure = Figure([Scatter(x=list(points), y=list(curve), name=name) for name, curve in curves.items()])
    return figure.update_layout(xaxis_title=across, yaxis_title=up, showlegend=True)


def against_steps(curves: dict[str, Any]) -> Figure:
    points = len(next(iter(curves.values())))
    return plot("step", "objective / central", np.linspace(STEPS / points, STEPS, points), curves)


def speeds_up(claim: str, curves: dict[str, Any]) -> Claim:
    """Held if each curve's mean shortfall over the run is at least a twentieth below the one before."""
    shortfalls = np.array([1.0 - curve.mean() for curve in curves.values()])
    listed = ", ".join(f"{name} {value:.1%}" for name, value in zip(curves, shortfalls, strict=True))
    held = bool((shortfalls[1:] < 0.95 * shortfalls[:-1]).all())
    return Claim(
        PAPER,
        claim,
        held,
        f"mean shortfall over {STEPS} steps: {listed}",
        against_steps(curves),
        expected=False,
    )


def connectivity() -> list[Claim]:
    by_graph = {name: progress(neighbours=count) for name, count in GRAPHS.items()}
    linear = {name: progress(neighbours=count, step="linear") for name, count in GRAPHS.items()}
    by_exchanges = {
        f"{count} per step": progress(neighbours=2, exchanges=count, step="linear") for count in (1, 2, 13)
    }
    worst, worst_linear = (min(curve[-1] for curve in each.values()) for each in (by_graph, linear))
    return [
        Claim(
            PAPER,
            "Algorithm 1 reaches the central objective on every connected graph (Fig. 3)",
            bool(worst >= 0.98),
            f"after {STEPS} steps at least {worst:.3f} of it",
            against_steps(by_graph),
            ours="our proximal step",
            at_most={"Algorithm 1's shortfall with the proximal step": (1 - worst, 0.005)},
        ),
        Claim(
            PAPER,
            "With the paper's step, Algorithm 1 reaches the central objective on every graph (Fig. 3)",
            bool(worst_linear >= 0.98),
            f"after {STEPS} steps at least {worst_linear:.3f} of it",
            expected=False,
        ),
        speeds_up("With the paper's step, a denser graph converges faster (Fig. 3)", linear),
        speeds_up("With the paper's step, more exchanges per step converge faster (Fig. 5)", by_exchanges),
    ]


def shares() -> list[Claim]:
    curves = {
        f"{step} step, {kind} shares": progress(neighbours=2, step=step, shares=kind)
        for step in ("linear", "proximal")
        for kind in ("adaptive", "equal")
    }
    ends = [curve[-1] for curve in curves.values()]
    return [
        Claim(
            PAPER,
            f"With {title}, adaptive leakage shares beat equal ones (Fig. 7)",
            bool(adaptive > equal + 0.002),
            f"after {STEPS} steps, {adaptive:.3f} of the central objective against {equal:.3f}",
            figure,
            expected=bool(ours),
            ours=ours,
        )
        for title, (adaptive, equal), figure, ours in (
            ("the paper's step", ends[:2], None, ""),
            ("the proximal step", ends[2:], against_steps(curves), "our proximal step"),
        )
    ]


def selection() -> list[Claim]:
    alphas = [0.0, 1e-4, 3e-4, 6e-4, 1e-3]
    runs = {
        method: [[solve(seed, alpha=alpha, method=method) for seed in range(DRAWS)] for alpha in alphas]
        for method in ("central", "distributed")
    }
    objectives = {key: np.mean([[r.objective for r in row] for row in rows], 1) for key, rows in runs.items()}
    links = np.mean([[r.serving.sum() for r in row] for row in runs["central"]], 1)
    entries = np.mean([[(np.abs(r.precoders) > 1e-3).sum() for r in row] for row in runs["central"]], 1)
    unserved = np.mean([len(r.unserved) for r in runs["central"][-1]])
    worst = (objectives["distributed"] / objectives["central"]).min()
    crowded = np.mean([solve(seed, users_per_site=5).rate.mean() for seed in range(DRAWS)])
    usual = np.mean([r.rate.mean() for r in runs["central"][0]])
    return [
        Claim(
            PAPER,
            "The objective falls with alpha, and Algorithm 1 stays close to the central design (Fig. 6)",
            bool((np.diff(objectives["central"]) < 0).all() and worst >= 0.98),
            f"from {objectives['central'][0]:.4f} to {objectives['central'][-1]:.4f} W; distributed "
            f"reaches at least {worst:.3f} of central",
            plot("alpha", "objective (W)", alphas, objectives),
            ours="our solvers",
        ),
        Claim(
            PAPER,
            "Raising alpha makes the precoders sparser (Section III)",
            bool((np.diff(entries) < 0).all()),
            f"non-zero entries: {', '.join(f'{count:.0f}' for count in entries)}. Whole links go late: "
            f"{', '.join(f'{count:.1f}' for count in links)}, and then {unserved:.1f} users are unserved",
            plot("alpha", "count", alphas, {"non-zero entries": entries, "serving links": links}),
            ours="our solver",
        ),
        Claim(
            PAPER,
            "Five users per sector fare worse than three (Fig. 6)",
            bool(crowded < usual),
            f"mean rate per user {crowded:.2f} against {usual:.2f} bit/s/Hz",
            ours="our solver",
        ),
    ]


def fronthaul() -> list[Claim]:
    capacities = [1.0, 2.0, 3.0, 4.0]
    distributed = {"method": "distributed", "max_steps": 1000}
    methods: dict[str, dict[str, Any]] = {
        "central": {},
        "distributed, interference priced": distributed,
        "distributed, interference frozen": distributed | {"interference": "frozen"},
    }
    runs = {key: [solve(0, fronthaul=c, **options) for c in capacities] for key, options in methods.items()}
    objectives = {key: np.array([r.objective for r in row]) for key, row in runs.items()}
    rates = {key: np.array([r.rate.sum() for r in row]) for key, row in runs.items()}
    central, priced, frozen = objectives.values()

    def spans(values: Any) -> str:
        return f"{(values / central).min():.2f} to {(values / central).max():.2f} of central, on one draw"

    axis = "fronthaul (bit/s/Hz)"
    return [
        Claim(
            PAPER,
            "Algorithm 2, with interference frozen as printed, comes close to the central design (Fig. 4)",
            bool((frozen / central).min() >= 0.95),
            spans(frozen),
            plot(axis, "objective (W)", capacities, objectives),
            expected=False,
            ours="our proximal step",
        ),
        Claim(
            PAPER,
            "Algorithm 2 comes close to the central design once interference is priced (Fig. 4)",
            bool((priced / central).min() >= 0.95),
            spans(priced),
            ours="our proximal step and price on interference",
        ),
        Claim(
            PAPER,
            "The sum rate grows with the fronthaul's capacity (Figs. 8 and 9)",
            bool((np.diff(rates["central"]) > 0).all()),
            f"central: {', '.join(f'{rate:.1f}' for rate in rates['central'])} bit/s/Hz at 1, 2, 3 and 4",
            plot(axis, "sum rate (bit/s/Hz)", capacities, rates),
            ours="our solver",
        ),
    ]


def reproduce() -> list[Claim]:
    return [*connectivity(), *shares(), *selection(), *fronthaul()]
