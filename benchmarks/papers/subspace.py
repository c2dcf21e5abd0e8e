"""The experiments of Di Lorenzo, Barbarossa and Sardellitti on distributed subspace projection.

Examples 1 to 3 use generated networks and fields, a few of each where the paper averages 100. Its
ray-traced field of Ottawa is not at hand, so Example 2 has a generated one in a Fourier basis, without noise.
Example 4 uses the measured Abilene traffic (Yin Zhang, University of Texas at Austin).
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np
from plotly.graph_objects import Figure, Scatter
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from benchmarks.papers import subspace_rig as rig
from benchmarks.papers.claims import Claim
from benchmarks.papers.subspace_rig import Site
from benchmarks.support.data import absent, data_path
from fieldmesh.arrays import Bools, Floats
from fieldmesh.design import bases, subspace_weights
from fieldmesh.design.fit import central_fit
from fieldmesh.design.subspace import Infeasible
from fieldmesh.errors import FieldmeshError
from fieldmesh.provision import Design

PAPER = "Subspace projection (Di Lorenzo, Barbarossa and Sardellitti)"
ABILENE = data_path("data/abilene")
GOAL = 1e-6  # the NMSE that counts as having arrived
FAR = 1.5  # the ratio of costs beyond which two methods are not close
PAPER_STEPS = [0.2, 0.28, 0.14, 0.4, 0.1, 0.56, 0.07, 0.8, 0.05, 1.1, 0.025, 0.01]  # the likeliest first


def plot(x_title: str, y_title: str, lines: dict[str, tuple[Any, Any]], log: str = "y") -> Figure:
    figure = Figure([Scatter(x=np.asarray(x), y=np.asarray(y), name=name) for name, (x, y) in lines.items()])
    figure.update_xaxes(title=x_title, type="log" if "x" in log else "linear")
    return figure.update_yaxes(title=y_title, type="log" if "y" in log else "linear")


def by_round(errors: Floats, scalars: int = 1) -> tuple[Any, Floats]:
    return scalars * np.arange(1, len(errors) + 1), errors


def smooth_field(nodes: int, rank: int, seed: int) -> tuple[Floats, Floats, Floats]:
    """Random positions, their Fourier basis, and a field in it with unit power."""
    random = np.random.default_rng(seed)
    positions = random.random((nodes, 2))
    basis = np.linalg.qr(bases.fourier(positions, rank))[0]  # the steps tried assume unit columns
    field = basis @ random.normal(size=rank)
    return positions, basis, field / np.sqrt(np.mean(field**2))


def best_rate(links: Bools, basis: Floats) -> float:
    try:
        return subspace_weights(links, basis).rate
    except Infeasible:
        return 1.0


def with_outliers(seed: int, degree: int = 14) -> tuple[Site, Floats]:
    _, basis, field = smooth_field(60, 5, seed)
    random, readings = np.random.default_rng([seed, 1]), field.copy()
    readings[random.choice(60, 20, replace=False)] += random.normal(0, 10, 20)  # -20 dB
    return Site(rig.small_world(60, degree, 0.2, seed), basis, readings[None]), field


def feasibility() -> list[Claim]:
    graphs = 6
    sites = {degree: [with_outliers(seed, degree)[0] for seed in range(graphs)] for degree in (10, 14)}
    rates = {degree: np.array([best_rate(s.links, s.basis) for s in each]) for degree, each in sites.items()}
    return [
        Claim(
            PAPER,
            "Weights of rate 0.99 exist for 60 nodes, rank 5 and a small world of degree 10 (Example 1)",
            bool((rates[10] <= 0.99).mean() > 0.5),
            f"they exist on {(rates[10] <= 0.99).sum()} of {graphs} graphs, whose best rate is "
            f"{rates[10].min():.4f}; degree 14 gives {rates[14].min():.3f} to {rates[14].max():.3f}, and is "
            "used for the rest of this example",
            expected=False,
        )
    ]


def outliers() -> list[Claim]:
    rounds, cases = 3000, [with_outliers(seed) for seed in range(20)]
    fits = [(central_fit(site.basis, site.readings[0], "absolute"), field) for site, field in cases]
    exact = sum(fit is not None and rig.nmse(fit, field) < GOAL for fit, field in fits)
    rules = {
        **{f"step {step}": {"step": step} for step in (0.03, 0.01, 0.003)},
        **{f"step {step}/k": {"step": step, "diminishing": True} for step in (0.1, 1, 3)},
    }
    curves: dict[str, list[Floats]] = {name: [] for name in rules}
    for site, field in cases[:3]:
        design = site.design(cost="absolute", method="dispo")
        for name, rule in rules.items():
            curves[name].append(rig.curve(site.estimates(design, **rule), field, rounds))
    mean = {name: np.mean(each, axis=0) for name, each in curves.items()}
    end = {name: errors[-100:].mean() for name, errors in mean.items()}
    floors = [end[name] for name in list(rules)[:3]]
    waits = [int(np.argmax(mean[name] < 2 * end[name])) + 1 for name in list(rules)[:3]]

    site, field = cases[0]
    (lossy,) = site.emulate("firmware", cost="absolute", loss=0.1, rounds=rounds // 2)
    on_firmware = rig.nmse(lossy.values[:, 0], field)
    return [
        Claim(
            PAPER,
            "The absolute cost recovers the field although 20 of 60 readings are outliers (Example 1)",
            exact >= 19 and on_firmware < GOAL,
            f"the central fit is exact in {exact} of {len(cases)} draws; on the first, the firmware's "
            f"default method reaches NMSE {on_firmware:.0e} in {rounds // 2} rounds at 10% loss",
            ours="our method on the nodes",
            at_most={"NMSE on the firmware": (on_firmware, 5e-11)},
        ),
        Claim(
            PAPER,
            "With a smaller constant step, DiSPO ends closer but takes longer (Fig. 1)",
            bool((np.diff(floors) < 0).all() and (np.diff(waits) > 0).all()),
            f"steps 0.03, 0.01 and 0.003 end at NMSE {', '.join(f'{floor:.2g}' for floor in floors)}, and "
            f"come within twice that after {', '.join(map(str, waits))} rounds",
            plot("round", "NMSE", {name: by_round(errors) for name, errors in mean.items()}),
            at_most={"NMSE at step 0.003": (floors[-1], 0.05)},
        ),
        Claim(
            PAPER,
            "With the step 0.1/k, DiSPO goes on to beat the constant steps (Fig. 1)",
            bool(end["step 0.1/k"] < min(floors)),
            "on a field of unit power and started from the readings, "
            f"it is at NMSE {end['step 0.1/k']:.2g} after {rounds} rounds, as its "
            f"steps add up to only {(0.1 / np.arange(1, rounds + 1)).sum():.2f}; "
            f"1/k reaches {end['step 1/k']:.1g}, and 3/k {end['step 3/k']:.1g}",
            expected=False,
            at_most={"NMSE with the step 3/k": (end["step 3/k"], 0.005)},
        ),
    ]


def sampled(
    nodes: int, wire: Callable[[Floats, int], Bools], refused: list[int]
) -> Iterator[tuple[Site, Design, Floats]]:
    """Networks on which only four nodes sense a field of rank 4. Those without weights go into `refused`."""
    for seed in count():
        positions, basis, field = smooth_field(nodes, 4, seed)
        site = Site(wire(positions, seed), basis, field[None])
        try:
            yield site, site.design(method="dispo", sensors=4), field
        except FieldmeshError as error:
            refused.append(seed)
            if not isinstance(error.__cause__, Infeasible) or len(refused) > 12:
                raise


def small_worlds(degree: int) -> Callable[[Floats, int], Bools]:
    return lambda positions, seed: rig.small_world(len(positions), degree, 0.25, seed)


def paper(site: Site, design: Design, method: str, step: float) -> rig.Estimates:
    return site.estimates(design, method=method, step=step)


def race(site: Site, design: Design, field: Floats, budget: int) -> dict[str, tuple[Any, Floats]]:
    """Each method at its best step: NMSE against the scalars that a node has sent."""
    # The nodes take a typical reading off first, so the rivals get the same head start.
    offset, rank = design.blueprint.scalars["offset"], site.basis.shape[1]
    samples = np.where(design.blueprint.arrays["sensing"], field - offset, np.nan)

    def rival(method: Callable[..., rig.Estimates], step: float) -> rig.Estimates:
        return (offset + estimate for estimate in method(site.links, site.basis, samples, step))

    methods: dict[str, tuple[Callable[[float], rig.Estimates], Any, int]] = {
        "DiSPO": (partial(paper, site, design, "dispo"), PAPER_STEPS, 1),
        "EDiSPO": (partial(paper, site, design, "edispo"), PAPER_STEPS, 1),
        "ATC diffusion": (partial(rival, rig.atc_diffusion), np.geomspace(400, 3, 25), rank),
        "ADMM": (partial(rival, rig.consensus_admm), np.geomspace(3e-5, 3e-2, 25), rank),
    }
    return {
        name: by_round(rig.quickest(method, steps, field, budget // scalars, GOAL), scalars)
        for name, (method, steps, scalars) in methods.items()
    }


def interpolation() -> list[Claim]:
    graphs = {
        "the paper's 15 nearest neighbours": (lambda at, seed: rig.nearest(cdist(at, at), 15), 3, 6000),
        "a small world of degree 14": (small_worlds(14), 3, 6000),
    }
    claims = []
    for graph, (wire, draws, budget) in graphs.items():
        refused: list[int] = []
        cases = list(islice(sampled(76, wire, refused), draws))
        races = [race(*case, budget) for case in cases]
        cost = {
            name: np.array(
                [sent[-1] if errors[-1] <= GOAL else np.inf for sent, errors in (r[name] for r in races)]
            )
            for name in races[0]
        }
        spelt = {
            name: ", ".join(f"{n:.0f}" if n <= budget else f"over {budget}" for n in each)
            for name, each in cost.items()
        }
        rate = max(1 - design.blueprint.arrays["gaps"][0] for _, design, _ in cases)
        rivals = np.min([cost["DiSPO"], cost["ATC diffusion"], cost["ADMM"]], axis=0)
        claims += [
            Claim(
                PAPER,
                f"EDiSPO interpolates with far fewer scalars than any other method, on {graph} (Fig. 3)",
                bool((FAR * cost["EDiSPO"] < rivals).all()),
                f"scalars sent per node to NMSE {GOAL:g}, on {draws} networks of rate up to {rate:.4f} "
                f"({len(refused)} of {draws + len(refused)} drawn had no weights): "
                + "; ".join(map(" ".join, spelt.items()))
                + f" (far means by {FAR} times on every network)",
                plot("scalars sent per node", "NMSE", races[0]),
                expected="small world" in graph,
            ),
            Claim(
                PAPER,
                f"DiSPO is far ahead of ATC diffusion and close to ADMM, on {graph} (Fig. 3)",
                bool(
                    (
                        (FAR * cost["DiSPO"] < cost["ATC diffusion"]) & (cost["DiSPO"] < FAR * cost["ADMM"])
                    ).all()
                ),
                f"DiSPO needs {spelt['DiSPO']} scalars; ATC diffusion {spelt['ATC diffusion']}; "
                f"ADMM {spelt['ADMM']}",
                expected=False,
            ),
        ]
    return claims


def size_and_degree() -> list[Claim]:
    sizes, degrees, draws = (30, 50, 80), (12, 16, 22), 3
    rates, straightness, examples = np.zeros((len(degrees), len(sizes))), [], {}
    for (row, column), _ in np.ndenumerate(rates):
        nodes, degree = sizes[column], degrees[row]
        for site, design, field in islice(sampled(nodes, small_worlds(degree), []), draws):
            errors = rig.quickest(partial(paper, site, design, "dispo"), PAPER_STEPS, field, 600, GOAL)
            tail = np.log(errors[len(errors) // 2 :])
            rates[row, column] -= np.polyfit(np.arange(len(tail)), tail, 1)[0] / draws
            straightness.append(-np.corrcoef(np.arange(len(tail)), tail)[0, 1])
            if degree != degrees[1]:
                examples[f"{nodes} nodes, degree {degree}"] = by_round(errors)
    lines = {f"degree {degree}": (sizes, row) for degree, row in zip(degrees, rates, strict=True)}
    return [
        Claim(
            PAPER,
            "DiSPO's error falls geometrically when it interpolates (Fig. 4)",
            bool(min(straightness) > 0.98),
            f"over the second half of each of {len(straightness)} runs, log NMSE and the round correlate by "
            f"at least {min(straightness):.4f} in size",
            plot("round", "NMSE", examples),
        ),
        Claim(
            PAPER,
            "Learning is slower in a larger network, and quicker with more neighbours (Fig. 5)",
            bool((np.diff(rates, axis=1) < 0).all() and (np.diff(rates, axis=0) > 0).all()),
            f"the fall in ln NMSE per round at {', '.join(map(str, sizes))} nodes: "
            + "; ".join(f"{name} {', '.join(f'{r:.4f}' for r in row)}" for name, (_, row) in lines.items()),
            plot("nodes", "fall in ln NMSE per round", lines, log=""),
        ),
    ]


def abilene() -> list[Claim]:
    if not ABILENE.is_dir():
        warnings.warn(f"Skipped: Example 4 of the subspace paper. {absent(ABILENE)}", stacklevel=1)
        return []
    flows, routing = (
        np.loadtxt(ABILENE / name, delimiter=",", skiprows=1, usecols=range(1, 145))
        for name in ("od_flows.csv", "routing.csv")
    )
    ends = np.loadtxt(ABILENE / "links.csv", str, delimiter=",", skiprows=1, usecols=(0, 1))
    flows *= 8 / 3e6  # to Mbit/s
    loads, routers = flows @ routing.T, np.unique(ends)
    incidence = (ends[:, :1] == routers).astype(float) - (ends[:, 1:] == routers)
    edge_laplacian = incidence @ incidence.T
    zeros = int((np.linalg.eigvalsh(edge_laplacian) < 1e-9).sum())

    # The data has no labels. The two flows that rise furthest above their medians stand in for them.
    excess = (flows - np.median(flows, axis=0)) * routing.any(axis=0)
    bursts = [
        (int(excess[:, flow].argmax()), routing[:, flow] > 0) for flow in np.argsort(-excess.max(0))[:2]
    ]
    usual = np.median(loads[:288], axis=0)  # of the first day
    links = rig.nearest(csgraph.shortest_path(edge_laplacian != 0, unweighted=True), 12)
    task = {"cost": "sparse", "width": 50.0, "tolerance": 1.0}
    values = np.array([e.values for e in Site(links, usual[:, None], loads).emulate("model", **task)])
    nominal, anomaly = values[:, :, 0], values[:, :, 1]

    def ranks(residuals: Floats) -> list[int]:
        sizes = np.linalg.norm(residuals, axis=1)
        return [int((sizes >= sizes[row]).sum()) for row, _ in bursts]

    def spelt_ranks(residuals: Floats) -> str:
        return " and ".join(map(str, ranks(residuals)))

    found = sum(route[np.argsort(-anomaly[row])[: route.sum()]].sum() for row, route in bursts)
    routed = sum(route.sum() for _, route in bursts)
    link, rows = int(bursts[0][1].argmax()), np.arange(1, len(loads) + 1)
    series = {"load": loads, "nominal": nominal, "anomalous": anomaly}

    day = slice(288, 576)
    few = np.where(np.random.default_rng(0).random(loads[day].shape) < 0.3, loads[day], np.nan)
    thin = np.array([e.values[:, 0] for e in Site(links, usual[:, None], few).emulate("model", **task)])
    off = np.linalg.norm(thin - nominal[day], axis=1) / np.linalg.norm(nominal[day], axis=1)
    return [
        Claim(
            PAPER,
            "The first six eigenvectors of the edge Laplacian give a basis for Abilene's traffic (Example 4)",
            zeros <= 6,
            f"on these {len(ends)} links it has {zeros} zero eigenvalues, so any six of {zeros} directions "
            "would do; one vector, the first day's median loads, is used instead",
            expected=False,
        ),
        Claim(
            PAPER,
            "The nodes separate nominal traffic from anomalies (Fig. 6)",
            bool(max(ranks(anomaly)) <= len(loads) / 100 and found == routed),
            f"with the default method and every link read, the two largest bursts rank "
            f"{spelt_ranks(anomaly)} of {len(loads)} rows, and {found} of their {routed} links stand out "
            f"most; merely subtracting the median loads ranks them {spelt_ranks(loads - usual)}",
            plot(
                f"row (5 minutes), link {ends[link, 0]} to {ends[link, 1]}",
                "Mbit/s",
                {name: (rows, each[:, link].round(1)) for name, each in series.items()},
                log="",
            ),
            ours="our basis and our method",
        ),
        Claim(
            PAPER,
            "The nominal traffic is tracked although each link is read only 30% of the time (Fig. 6)",
            bool(np.quantile(off, 0.9) < 0.2),
            f"over the second day, fitting each row alone, it is a median {np.median(off):.0%} from the fit "
            f"to all links, and within {np.quantile(off, 0.9):.0%} in nine rows of ten (the bar is 20%)",
            ours="our basis and our method",
            at_most={"the median distance from the fit to all links": (np.median(off), 0.1)},
        ),
    ]


def reproduce() -> list[Claim]:
    return [*feasibility(), *outliers(), *interpolation(), *size_and_degree(), *abilene()]
