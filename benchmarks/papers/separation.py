"""Chapter 6 of Mir Alavi's thesis: separation against connectivity.

The setting is the thesis's: 25 sensors, 4 speakers, a standard normal mixing matrix and noise of variance
0.02. The sensors stand on a 5 x 5 grid, since the thesis only draws its own layout. The rules take 30,000
samples spread over the recording, in small batches with a falling step, which does better than the printed
constant step in the order of time. Each figure is a median over a few mixtures.
"""

import warnings
from functools import cache

import numpy as np
from plotly.graph_objects import Figure, Scatter
from scipy import sparse

from benchmarks.papers.claims import Claim
from benchmarks.support.data import absent
from benchmarks.support.separation_cases import NOISE, SPEECH, grid_case, judged, saving, within
from fieldmesh.design.separation import consensus, online
from fieldmesh.design.subspace import subspace_weights

PAPER = "Source separation (thesis, chapter 6)"
REACHES = (1, 1.5, 2.3, 3.2, 6)
NEIGHBOURS = [round(float(within(reach).sum(axis=1).mean()), 1) for reach in REACHES]
DRAWS, SAMPLES, BATCH = 5, 30_000, 10
SCHEME2_SAMPLES, SCHEME2_BATCH = 10_000, 50


def listed(values: list[float], form: str = ".0f") -> str:
    return ", ".join(format(value, form) for value in values)


def plot(up: str, curves: dict[str, list[float]]) -> Figure:
    figure = Figure([Scatter(x=NEIGHBOURS, y=curve, name=name) for name, curve in curves.items()])
    return figure.update_layout(xaxis_title="mean number of neighbours", yaxis_title=up, showlegend=True)


@cache
def scheme1(algorithm: int, reach: float, noise: float = NOISE) -> tuple[float, ...]:
    """SIR, and the shares of messages and power saved."""
    rows = []
    for seed in range(DRAWS if algorithm < 12 else 3):
        b, mixing = grid_case(seed, SAMPLES, noise)
        rule = online.Scheme1(within(reach), algorithm)
        online.run(rule, b, online.usual_steps(algorithm, SAMPLES, BATCH if algorithm < 12 else 1))
        rows.append((judged(rule.demixer(), b, mixing, noise).sir, *saving(rule, within(reach), SAMPLES)))
    return tuple(np.median(rows, axis=0).tolist())


def rounds(reach: float, likelihood: bool = False, averaging: bool = False) -> int:
    """To agree on the sources within a relative 1e-4, once the true matrix has been learned."""
    b, mixing = grid_case(0, 50)
    links = sparse.csr_array(within(reach))
    agreeing: consensus.Consensus = consensus.Amm(links)
    if averaging:
        fastest = sparse.csr_array(subspace_weights(links, np.ones((25, 1))).weights).toarray()
        agreeing = consensus.Averaging(links, fastest[within(reach)])
    online.Scheme2(mixing if likelihood else np.linalg.pinv(mixing), likelihood, agreeing).ask(b)
    return consensus.rounds_to_agree(agreeing, np.linalg.pinv(mixing) @ b, 1e-4, None, 5000) or 5000


def scheme2(reach: float | None) -> float:
    """Algorithm 14's SIR on one mixture; with no reach, that of Algorithm 9."""
    b, mixing = grid_case(0, SCHEME2_SAMPLES)
    start, steps = online.start_for(b, 4), online.usual_steps(14, SCHEME2_SAMPLES, SCHEME2_BATCH)
    if reach is None:
        return judged(online.run(online.Central(start), b, steps).demixer(), b, mixing).sir
    rule, count = online.Scheme2(start, False, consensus.Amm(sparse.csr_array(within(reach)))), rounds(reach)
    for batch, step in zip(np.split(b, len(steps), axis=1), steps, strict=True):
        rule.ask(batch)
        for _ in range(count):
            rule.consensus.step(None)
        rule.learn(batch, step)
    return judged(rule.demixer(), b, mixing).sir


def scheme1_claims() -> list[Claim]:
    mami, pairwise = ([scheme1(number, reach)[0] for reach in REACHES] for number in (10, 11))
    at = f"dB with {listed(NEIGHBOURS, 'g')} neighbours"
    clean, noisy = [scheme1(12, reach, 0) for reach in (1.5, 6)], scheme1(12, 6)
    return [
        Claim(
            PAPER,
            "Algorithm 10 separates on the full graph and degrades badly on sparse ones (Fig. 6.6)",
            mami[-1] > 20 and mami[1] < mami[-1] - 10,
            f"SIR {listed(mami)} {at}",
            plot("SIR (dB)", {"Algorithm 10": mami, "Algorithm 11": pairwise}),
            ours="our order of samples, falling step and scaling",
            at_most={"Algorithm 10's shortfall from 39 dB": (39 - mami[-1], 6)} if SPEECH.is_dir() else {},
        ),
        Claim(
            PAPER,
            "Algorithm 11 separates well on sparse graphs too (Fig. 6.7)",
            min(pairwise[1:]) > 20,
            f"SIR {listed(pairwise)} {at}",
            ours="our order of samples, falling step and scaling",
            at_most={"Algorithm 11's shortfall from 33 dB": (33 - min(pairwise[1:]), 6)}
            if SPEECH.is_dir()
            else {},
        ),
        Claim(
            PAPER,
            "Without noise, Algorithm 12 saves transmit power, and more on denser graphs (Table 6.3)",
            0.05 < clean[0][2] < clean[1][2] and min(row[0] for row in clean) > 20,
            f"{clean[0][2]:.0%} on the 8-neighbour grid and {clean[1][2]:.0%} on the full graph, at "
            f"{listed([row[0] for row in clean])} dB (printed: 19% to 47%); {noisy[2]:.0%} with noise",
            ours="our order of samples, falling step and scaling",
        ),
    ]


def scheme2_claims() -> list[Claim]:
    central, agreed = scheme2(None), [scheme2(reach) for reach in (1, 1.5, 2.3)]
    demixing, mixing = ([rounds(reach, likelihood) for reach in REACHES] for likelihood in (False, True))
    averaging = [rounds(reach, averaging=True) for reach in REACHES]
    at = f"with {listed(NEIGHBOURS, 'g')} neighbours"
    return [
        Claim(
            PAPER,
            "Scheme 2 separates as well as the central rule, whatever the graph (Fig. 6.8)",
            max(abs(value - central) for value in agreed) < 1,
            f"Algorithm 14: {listed(agreed, '.1f')} dB with {listed(NEIGHBOURS[:3], 'g')} neighbours; "
            f"Algorithm 9: {central:.1f} dB",
            ours="our order of samples, falling step and scaling",
            at_most={"Algorithm 14's shortfall from 32.5 dB": (32.5 - min(agreed), 6)}
            if SPEECH.is_dir()
            else {},
        ),
        Claim(
            PAPER,
            "Consensus is quicker with a de-mixing matrix than with a mixing matrix (Fig. 6.9)",
            all(one < other for one, other in zip(demixing, mixing, strict=True)),
            f"rounds for each sample: {listed([*demixing])} against {listed([*mixing])}, {at}",
            plot(
                "rounds", {"Algorithm 13": [*mixing], "Algorithm 14": [*demixing], "averaging": [*averaging]}
            ),
            at_most={"rounds for each sample": (max(demixing), 400)},
        ),
        Claim(
            PAPER,
            "On very sparse graphs, AMM agrees sooner than the fastest averaging (section 6.3.2)",
            demixing[0] < averaging[0],
            f"rounds for each sample: {listed([*demixing])} against {listed([*averaging])}, {at}",
        ),
    ]


def reproduce() -> list[Claim]:
    if not SPEECH.is_dir():
        warnings.warn(f"{absent(SPEECH)} Sources are generated.", stacklevel=1)
    return [*scheme1_claims(), *scheme2_claims()]
