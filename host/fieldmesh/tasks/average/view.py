"""The average task's part of the report."""

import numpy as np

from fieldmesh.contract.parts import Part
from fieldmesh.runs import Run
from fieldmesh.tasks.agreement.model import usable
from fieldmesh.tasks.agreement.view import COLOURS, GREY, History, agreed, latest_settled, plot

_NAMES = {"average": "mean", "huber_mean": "Huber mean", "median": "median"}


def findings(run: Run) -> list[tuple[str, bool]]:
    epoch = latest_settled(run)
    if epoch is None:
        return []
    digits = max(0, -int(np.floor(np.log10(run.design.blueprint.tolerance))))
    name = _NAMES[run.design.blueprint.firmware]
    return [(f"The latest {name} is {agreed(epoch)[0]:.{digits}f}, in epoch {epoch.number}.", True)]


def parts(run: Run) -> list[Part]:
    from plotly.graph_objects import Scatter

    epochs, when, title, mode = History.of(run)
    name = _NAMES[run.design.blueprint.firmware]
    if not epochs:
        return []
    present = [epoch.readings[usable(epoch.readings), 0] for epoch in epochs]
    low, high = ([pick(values) if len(values) else None for values in present] for pick in (min, max))
    edge = {"x": when, "mode": "lines", "line": {"width": 1, "color": GREY, "dash": "dot"}}
    mean = Scatter(
        x=when,
        y=[agreed(epoch)[0] for epoch in epochs],
        name=f"the nodes' {name}",
        mode=mode,
        line={"color": COLOURS[0]},
        customdata=[len(values) for values in present],
        hovertemplate="%{y}, of %{customdata} readings<extra></extra>",
    )
    traces = [
        mean,
        Scatter(y=high, name="highest reading", **edge),
        Scatter(y=low, name="lowest reading", **edge),
    ]
    fewest, most = min(map(len, present)), max(map(len, present))
    counts = f"{fewest} to {most}" if fewest < most else str(most)
    text = (
        f"What the nodes agreed on, from {counts} readings among {len(run.design.network)} nodes. "
        "A gap is an epoch in which no node vouched for its estimate."
    )
    return [Part(f"The {name}", text, [plot(traces, title, "reading")])]
