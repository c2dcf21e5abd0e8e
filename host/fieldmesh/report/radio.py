"""The report's parts on the radio: what each link delivered, and how long each node was on the air."""

from typing import Any

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.contract.parts import Part, label
from fieldmesh.provision.facts import airtime_s, duration
from fieldmesh.report.timeline import MOST_LINKS
from fieldmesh.runs import Run

_WEAKEST = 5
_MOST_BARS = 120
_MOST_NAMED = 60
_GRADES = (  # by the share of its designed delivery that a link reached
    (0.9, np.inf, "as designed", "#cbd5e1", 1),
    (0.5, 0.9, "below 90% of that", "#d97706", 1.5),
    (-np.inf, 0.5, "below half", "#dc2626", 2),
)
_COUNTERS = {
    "sent": "Frames sent",
    "rejected": "Frames rejected as damaged or forged",
    "foreign": "Frames of another design or program",
    "stale": "Frames that were late, repeated or replayed",
    "dropped": "Records for which the relay had no room",
}


def delivery(run: Run, places: Floats) -> Part:
    network, measured = run.design.network, run.health.delivery
    designed, known = network.link_delivery, np.flatnonzero(np.isfinite(measured))
    part = Part("Link delivery")
    if not len(known):
        part.text = "No node reported on its links." if len(measured) else "The network has no links."
        return part
    part.text = (
        f"Links delivered {measured[known].mean():.1%} of frames on average, and the design expects "
        f"{designed[known].mean():.1%}. Each direction counts as a link."
    )
    if len(known) < len(measured):
        part.text += f" {len(measured) - len(known):,} links are left out: their receivers never reported."
    ranked = known[np.lexsort((measured[known], designed[known]))]
    steps = np.unique(np.linspace(0, len(ranked) - 1, MOST_LINKS).round().astype(int))
    if len(steps) < len(ranked):
        part.text += f" The chart shows {len(steps):,} of {len(ranked):,} links, evenly spaced."
    part.figures.append(_against_design(run, ranked[steps], steps + 1))
    if len(measured) <= 2 * MOST_LINKS:
        part.figures.append(_link_map(run, places))
    weakest = known[np.argsort(measured[known] - designed[known], kind="stable")[:_WEAKEST]]
    part.table = [["Furthest below the design", "Measured", "Designed"]] + [
        [_link_name(run, link), f"{measured[link]:.1%}", f"{designed[link]:.1%}"] for link in weakest
    ]
    return part


def _link_name(run: Run, link: int) -> str:
    network = run.design.network
    return f"{network.ids[network.senders[link]]} → {network.ids[network.receivers[link]]}"


def _against_design(run: Run, links: Ints, ranks: Ints) -> dict[str, Any]:
    measured = {
        "x": ranks,
        "y": run.health.delivery[links].round(4),
        "text": [label(_link_name(run, link)) for link in links],
        "hovertemplate": "%{text}: %{y:.1%}<extra></extra>",
        "name": "measured",
        "mode": "markers",
        "marker": {"size": 5},
    }
    designed = {
        "x": ranks,
        "y": run.design.network.link_delivery[links].round(4),
        "name": "designed",
        "mode": "lines",
        "hoverinfo": "skip",
        "line": {"color": "#0f172a", "dash": "dash", "width": 1.5},
    }
    layout = {
        "title": {"text": "Measured against designed"},
        "xaxis": {"title": {"text": "links, weakest first"}, "tickformat": ",d"},
        "yaxis": {"title": {"text": "frames delivered"}, "tickformat": ".0%", "range": [-0.03, 1.03]},
    }
    return {"data": [measured, designed], "layout": layout}


def _link_map(run: Run, places: Floats) -> dict[str, Any]:
    network = run.design.network
    reached = run.health.delivery / network.link_delivery
    reached = np.fmin(reached, reached[network.reverse])
    traces: list[dict[str, Any]] = []
    for low, high, name, colour, width in _GRADES:
        chosen = (network.senders < network.receivers) & (reached >= low) & (reached < high)
        start, end = places[network.senders[chosen]], places[network.receivers[chosen]]
        x, y = np.stack([start, end, np.full_like(start, np.nan)], axis=1).reshape(-1, 2).round(3).T
        line = {"color": colour, "width": width}
        traces.append({"x": x, "y": y, "name": name, "mode": "lines", "line": line, "hoverinfo": "skip"})
    named = len(network) <= _MOST_NAMED
    traces.append(
        {
            "x": places[:, 0].round(3),
            "y": places[:, 1].round(3),
            "text": [label(name) for name in network.ids],
            "mode": "markers+text" if named else "markers",
            "textposition": "top center",
            "textfont": {"size": 10},
            "hoverinfo": "text",
            "marker": {"color": "#334155", "size": 7 if named else 4},
            "showlegend": False,
        }
    )
    layout = {
        "title": {"text": "Each link's weaker direction"},
        "showlegend": True,
        "xaxis": {"visible": False},
        "yaxis": {"visible": False, "scaleanchor": "x"},
    }
    return {"data": traces, "layout": layout}


def airtime(run: Run) -> Part:
    design, health = run.design, run.health
    reported = np.flatnonzero(health.epochs)
    if not len(reported):
        return Part("Airtime", "No node reported on its radio.")
    used_ms = health.counters["airtime_ms"][reported] / health.epochs[reported]
    expected_s, mean_s = (
        airtime_s(design.timing.rounds, design.blueprint.payload_bytes),
        used_ms.mean() / 1000,
    )
    text = (
        f"A node was on the air for {duration(mean_s)} per reading on average. The design allows "
        f"{duration(expected_s)} for the rounds of work alone. The busiest was "
        f"{design.network.names([reported[used_ms.argmax()]])}, with {duration(used_ms.max() / 1000)}."
    )
    caption = {"text": "ms per reading"}
    if len(reported) <= _MOST_BARS:
        trace = {"type": "bar", "x": [label(design.network.ids[node]) for node in reported], "y": used_ms}
        axes = {"xaxis": {"type": "category", "title": {"text": "node"}}, "yaxis": {"title": caption}}
    else:
        trace = {"type": "histogram", "x": used_ms.round(2)}
        axes = {"xaxis": {"title": caption}, "yaxis": {"title": {"text": "nodes"}}}
    figure = {"data": [trace | {"marker": {"color": "#93b4f5"}}], "layout": axes | {"height": 260}}
    counts = [[words, f"{health.counters[name].sum():,}"] for name, words in _COUNTERS.items()]
    if run.about.get("source") == "model":
        del counts[1:]  # it has no frames to reject, and a zero would pass for a measurement
    return Part("Airtime", text, [figure], [["Over the whole run", "Count"], *counts])
