"""The report's parts on separation: the sources to hear and see, their scores, and the weights."""

from typing import Any

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract.parts import Part, label
from fieldmesh.tasks.separation.files import wav_bytes
from fieldmesh.tasks.separation.quality import Recovered

_AUDIBLE_HZ = 3000, 384_000  # the rates that browsers play
_MOST_PLAYED = 480_000  # samples of each track
_MOST_MIXTURES = 4
_MOST_LISTED_NODES = 100
_DRAWN_POINTS = 1600


def parts(recovered: Recovered | None) -> list[Part]:
    if recovered is None:
        return [Part("Separated sources", "No epoch gave weights, so there is nothing to play.")]
    if not recovered.has_signals:
        return [_weights(recovered)]
    design = recovered.design
    ids, finder = design.network.ids, recovered.demixers[0].node
    whose = "the network's weights" if finder is None else f"the weights of node {ids[finder]}"
    text = f"The mixtures through {whose} from epoch {recovered.epoch.number}."
    text += "" if recovered.settled else " These weights are marked unsettled."
    text += " These weights are unverified." if recovered.settled and recovered.doubt else ""
    separated = _tracks(recovered, "Separated sources", text, _numbered("Source", recovered.sources))
    shown = np.sort(np.argsort(-np.abs(recovered.weights).sum(axis=0), kind="stable")[:_MOST_MIXTURES])
    text = "What the nodes heard." if len(shown) == len(ids) else "What the nodes with most weight heard."
    mixtures = _tracks(recovered, "Mixtures", text, {f"Node {ids[k]}": recovered.mixtures[k] for k in shown})
    found = [separated, *_quality(recovered), mixtures]
    if "truth" in design.blueprint.arrays:
        truth = _numbered("True source", design.blueprint.arrays["truth"])
        found.append(_tracks(recovered, "True sources", "For comparison. No node has them.", truth))
    return [*found, _weights(recovered)]


def _numbered(noun: str, tracks: Floats) -> dict[str, Floats]:
    return {f"{noun} {number}": track for number, track in enumerate(tracks, 1)}


def _tracks(recovered: Recovered, title: str, text: str, tracks: dict[str, Floats]) -> Part:
    rate = recovered.design.blueprint.scalars["rate_hz"]
    part = Part(title, text, [_waveforms(tracks, rate)])
    if rate and _AUDIBLE_HZ[0] <= rate <= _AUDIBLE_HZ[1]:
        part.audio = {name: wav_bytes(track[:_MOST_PLAYED], rate) for name, track in tracks.items()}
        if max(map(len, tracks.values())) > _MOST_PLAYED:
            part.text += f" The players hold the first {_MOST_PLAYED / rate:.0f} s."
    return part


def _waveforms(tracks: dict[str, Floats], rate_hz: float | None) -> dict[str, Any]:
    """One above the other, each at its own scale. A long track is drawn by its peaks."""
    lines = []
    for place, (name, track) in enumerate(tracks.items()):
        heights = np.nan_to_num(track).astype(float)
        heights, times = 0.46 * heights / (np.abs(heights).max() or 1), np.arange(len(track))
        if len(track) > _DRAWN_POINTS:
            starts = np.linspace(0, len(track), _DRAWN_POINTS // 2, endpoint=False).astype(int)
            peaks = [pick.reduceat(heights, starts) for pick in (np.minimum, np.maximum)]
            heights, times = np.column_stack(peaks).ravel(), starts.repeat(2)
        lines.append(
            {"x": (times / (rate_hz or 1)).round(5).tolist(), "y": (heights - place).round(3).tolist()}
            | {"name": label(name), "mode": "lines", "line": {"width": 1}, "hoverinfo": "x+name"}
        )
    ticks = {"tickvals": [-place for place in range(len(tracks))], "ticktext": list(map(label, tracks))}
    layout = {
        "xaxis": {"title": {"text": "time (s)" if rate_hz else "sample"}},
        "yaxis": ticks | {"zeroline": False, "fixedrange": True, "automargin": True},
        "showlegend": False,
        "height": 90 + 70 * len(tracks),
    }
    return {"data": lines, "layout": layout}


def _db(value: float) -> str:
    return "none" if np.isnan(value) else f"{value:.1f}"


def _quality(recovered: Recovered) -> list[Part]:
    result, raw, alone = recovered.scored(recovered.weights), recovered.unprocessed(), recovered.by_node()
    if result is None or raw is None:
        return []
    part = Part(
        "How well they are separated",
        "SIR is the power of a source in its output over that of the other sources. SINR counts the sensors' "
        "noise against it too, which separating can amplify.",
    )
    if alone:
        sirs = [each.sir for each in alone.values()]
        part.text += f" Each node separates alone; over {len(sirs)} of them the SIR is {min(sirs):.1f}"
        part.text += " dB." if _db(min(sirs)) == _db(max(sirs)) else f" to {max(sirs):.1f} dB."
    columns = result.sir_db, result.sinr_db, raw.sir_db, raw.sinr_db
    part.table = [
        ["Source", "SIR (dB)", "SINR (dB)", "Best sensor's SIR (dB)", "Best sensor's SINR (dB)"],
        *([str(number), *map(_db, row)] for number, row in enumerate(zip(*columns, strict=True), 1)),
        ["Mean", *map(_db, (result.sir, result.sinr, raw.sir, raw.sinr))],
    ]
    return [part]


def _weights(recovered: Recovered) -> Part:
    weights, ids = recovered.weights, recovered.design.network.ids
    weights = weights / np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-300)
    used = np.flatnonzero(weights.any(axis=0))[:_MOST_LISTED_NODES]
    return Part(
        "De-mixing weights",
        "Up to its scale and sign, each source is this sum of the nodes' signals, less their means.",
        table=[
            ["Node", *_numbered("Source", weights)],
            *([ids[node], *(f"{value:.4f}" for value in weights[:, node])] for node in used),
        ],
    )
