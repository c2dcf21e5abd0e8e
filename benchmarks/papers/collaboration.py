"""The experiments of "Optimized Sensor Collaboration for Estimation of Temporally Correlated Parameters".

The setting is the paper's: ten sensors in the unit square, three times, unit noises, gains from U(0.1, 1).
Its own draw is not published, so each curve is the mean over several generated networks.
"""

import time
from typing import Any
from unittest.mock import patch

import numpy as np
from plotly.graph_objects import Figure, Scatter

from benchmarks.papers.claims import Claim
from fieldmesh.design import collaboration_weights
from fieldmesh.design.collaboration import penalty

PAPER = "Sensor collaboration (Liu, Kar, Fardad and Varshney)"
SENSORS, TIMES, NETWORKS = 10, 3, 8


def network(seed: int, decay: float = 0.5, energy: float = 1.0, radius: float = 0.3) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    places, steps = rng.random((SENSORS, 2)), np.arange(TIMES)
    return {
        "adjacency": np.linalg.norm(places[:, None] - places, axis=2) <= radius,
        "observation_gains": rng.uniform(0.1, 1, (TIMES, SENSORS)),
        "channel_gains": rng.uniform(0.1, 1, (TIMES, SENSORS)),
        "prior": np.exp(-decay * abs(steps[:, None] - steps)),
        "sensor_noise": 1.0,
        "channel_noise": 1.0,
        "energy": energy / SENSORS,
    }


def curve(setting: str, values: list[float], constant: bool = False) -> Any:
    """Mean distortion at each value of one setting; `decay` at 50 is the paper's uncorrelated problem."""
    cases = [[network(seed, **{setting: value}) for seed in range(NETWORKS)] for value in values]
    return np.mean(
        [[collaboration_weights(**c, constant=constant).distortion for c in row] for row in cases], 1
    )


def plot(x_title: str, x: Any, lines: dict[str, Any], log_x: bool = False) -> Figure:
    figure = Figure([Scatter(x=list(x), y=list(y), name=name) for name, y in lines.items()])
    figure.update_xaxes(title=x_title, type="log" if log_x else "linear")
    return figure.update_yaxes(title="distortion")


def uncorrelated_weights_in_a_correlated_estimator(case: dict[str, Any]) -> float:
    blind = collaboration_weights(**case | {"prior": np.eye(TIMES)})
    information = np.linalg.inv(blind.error_covariance) - np.eye(TIMES)
    return float(np.linalg.inv(np.linalg.inv(case["prior"]) + information).trace())


def starts() -> list[Claim]:
    claims = []
    for name, method, count in (("CCP", "ccp", 10), ("Penalty CCP with ADMM", "admm", 4)):
        results = [collaboration_weights(**network(0), method=method, seed=seed) for seed in range(count)]
        gaps = [result.gap for result in results]
        lines = {f"start {seed}": result.history for seed, result in enumerate(results)}
        longest = max(map(len, lines.values()))
        lines["optimum"] = [results[0].lower_bound] * longest
        claims.append(
            Claim(
                PAPER,
                f"{name} ends near the optimum from any random start (Fig. 4)",
                max(gaps) < 0.01,
                f"{count} starts end {min(gaps):.2%} to {max(gaps):.2%} above the certified optimum",
                plot("iteration", range(1, longest + 1), lines),
                ours="our corrections",
            )
        )
    return claims


def correlation() -> list[Claim]:
    decays = [0.01, 0.03, 0.1, 0.3, 0.5, 1, 2, 5, 10]
    aware, blind = curve("decay", decays), curve("decay", [50])[0]
    estimator_only = [
        np.mean([uncorrelated_weights_in_a_correlated_estimator(network(s, decay)) for s in range(NETWORKS)])
        for decay in decays
    ]
    lines = {
        "correlation ignored": [blind] * len(decays),
        "correlation in the estimator only": estimator_only,
        "correlation in weights and estimator": aware,
    }
    return [
        Claim(
            PAPER,
            "Using correlation lowers the error, and the gain fades as correlation weakens (Fig. 5)",
            bool((np.diff(aware) > 0).all() and aware[0] < 0.9 * blind and aware[-1] > 0.999 * blind),
            f"distortion rises from {aware[0]:.3f} to {aware[-1]:.3f}, against {blind:.3f} with correlation "
            f"ignored; the estimator alone, with weights that ignore it, reaches {estimator_only[0]:.3f}",
            plot("decay of correlation per step", decays, lines, log_x=True),
            ours="our solver",
        )
    ]


def energy() -> list[Claim]:
    budgets = [0.1, 0.3, 1, 3, 10]
    varying, constant = curve("energy", budgets), curve("energy", budgets, constant=True)
    excess = constant / varying - 1
    return [
        Claim(
            PAPER,
            "More energy lowers the error, and weights that vary in time beat constant ones (Fig. 6)",
            bool((np.diff(varying) < 0).all() and (excess > 0.005).all()),
            f"distortion falls from {varying[0]:.3f} to {varying[-1]:.3f}; constant weights are "
            f"{excess.min():.1%} to {excess.max():.1%} worse",
            plot("total energy", budgets, {"varying": varying, "constant": constant}, log_x=True),
            ours="our solver",
        )
    ]


def radius() -> list[Claim]:
    radii = [0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 1.0, 1.5]
    errors = curve("radius", radii)
    share = (errors[0] - errors[radii.index(0.7)]) / (errors[0] - errors[-1])
    return [
        Claim(
            PAPER,
            "A wider radius lowers the error, with little left to gain beyond 0.7 (Fig. 7)",
            bool((np.diff(errors) < 1e-6).all() and share > 0.9),
            f"distortion falls from {errors[0]:.3f} to {errors[-1]:.3f}; radius 0.7 gives {share:.0%} of it",
            plot("collaboration radius", radii, {"optimal weights": errors}),
            ours="our solver",
        )
    ]


def timed(case: dict[str, Any], method: str, solver: str = "SCS") -> tuple[float, float]:
    """Processor seconds, and the gap."""
    with patch.object(penalty, "SOLVER", solver):
        began = time.process_time()
        gap = collaboration_weights(**case, method=method).gap
    return time.process_time() - began, gap


def speed() -> list[Claim]:
    """Clarabel stands for the paper's interior-point solver, and gets the same reduced program as ADMM.

    Its time grows so steeply that it is left out of the two largest networks.
    """
    cases = [network(0, radius=radius) for radius in (0.01, 0.2, 0.3, 0.4, 0.55, 0.8)]
    links = [int(case["adjacency"].sum()) for case in cases]
    timed(cases[0], "ccp")  # pays for importing cvxpy
    results = {
        "CCP": np.array([timed(case, "ccp") for case in cases]),
        "penalty CCP, ADMM": np.array([timed(case, "admm") for case in cases]),
        "penalty CCP, interior point": np.array([timed(c, "penalty-ccp", "CLARABEL") for c in cases[:4]]),
    }
    seconds = {name: result[:, 0] for name, result in results.items()}
    ccp, admm, interior = seconds.values()
    gap = max(result[:, 1].max() for result in results.values())
    return [
        Claim(
            PAPER,
            "Penalty CCP is far slower than CCP, and with many links ADMM beats interior point (Fig. 8)",
            bool((2 * ccp < admm).all() and 3 * admm[3] < interior[3] and gap < 0.01),
            f"at {links[3]} links CCP takes {ccp[3]:.2g} s, ADMM {admm[3]:.2g} s and Clarabel "
            f"{interior[3]:.3g} s; at {links[-1]}, CCP {ccp[-1]:.2g} s and ADMM {admm[-1]:.2g} s; all end "
            f"within {gap:.2%} of the optimum",
            plot("collaboration links", links, seconds).update_yaxes(title="processor seconds", type="log"),
            ours="our corrections",
        ),
        Claim(
            PAPER,
            "With few links, ADMM is slower than interior point (Fig. 8)",
            bool(admm[0] > interior[0]),
            f"at {links[0]} links ADMM takes {admm[0]:.2g} s and Clarabel {interior[0]:.2g} s",
            expected=False,
            ours="our corrections",
        ),
    ]


def reproduce() -> list[Claim]:
    return [*starts(), *correlation(), *energy(), *radius(), *speed()]
