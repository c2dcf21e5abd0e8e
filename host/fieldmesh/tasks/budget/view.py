"""The budget task's part of the report."""

import numpy as np

from fieldmesh.contract import Epoch
from fieldmesh.contract.parts import Part, label
from fieldmesh.runs import Run
from fieldmesh.tasks.agreement.view import COLOURS, GREY, History, agreed, latest_settled, plot
from fieldmesh.tasks.budget.params import shares_scalars
from fieldmesh.tasks.budget.shares import NO_LIMIT, demands
from fieldmesh_node import record

_NOTHING = [Part("The shares", "No node published a share in any epoch.")]


def _published(epoch: Epoch) -> float:
    """The sum of the shares, or NaN unless every node that took part published one."""
    others = np.arange(len(epoch.status)) != epoch.without.max()
    whole = epoch.settled[others & (epoch.status != record.LEFT_OUT)].all()
    return float(epoch.values[epoch.settled, 0].sum()) if whole and epoch.settled.any() else np.nan


def findings(run: Run) -> list[tuple[str, bool]]:
    epoch = latest_settled(run)
    if epoch is None or np.isnan(given := _published(epoch)):
        return []
    wanted = demands(run.design.blueprint, epoch.readings)[epoch.settled].sum()
    total = shares_scalars(run.design.blueprint)["total"]
    return [
        (f"In epoch {epoch.number} the nodes wanted {wanted:.5g}, and took {given:.5g} of {total:g}.", True)
    ]


def parts(run: Run) -> list[Part]:
    from plotly.graph_objects import Bar, Scatter

    epoch, blueprint = latest_settled(run), run.design.blueprint
    if epoch is None:
        return _NOTHING
    ids = [label(name) for name in run.design.network.ids]
    shares = np.where(epoch.settled, epoch.values[:, 0], np.nan)
    wanted = {"color": COLOURS[1], "size": 9}
    traces = [
        Bar(x=ids, y=shares, name="share", marker_color=COLOURS[0]),
        Scatter(x=ids, y=demands(blueprint, epoch.readings), name="demand", mode="markers", marker=wanted),
    ]
    for name, key, symbol in (("max", "high", "triangle-down"), ("min", "low", "triangle-up")):
        limit = np.where(np.abs(blueprint.arrays[key]) < NO_LIMIT, blueprint.arrays[key], np.nan)
        if np.nan_to_num(limit).any():
            marker = {"color": GREY, "symbol": symbol, "size": 9}
            traces.append(Scatter(x=ids, y=limit, name=name, mode="markers", marker=marker))
    text = (
        f"As published in epoch {epoch.number}. The price was {agreed(epoch)[1]:.4g}: a node that is not "
        "at a limit falls short of its demand by the price over its weight."
    )
    return [Part("The shares", text, [plot(traces, "node", "share", xaxis_type="category")]), *_history(run)]


def _history(run: Run) -> list[Part]:
    from plotly.graph_objects import Scatter

    (epochs, when, title, mode), blueprint = History.of(run), run.design.blueprint
    if len(epochs) < 2:
        return []
    wanted = [demands(blueprint, epoch.readings).sum() for epoch in epochs]
    total = [shares_scalars(blueprint)["total"]] * len(epochs)
    traces = [
        Scatter(x=when, y=list(map(_published, epochs)), name="all shares", mode=mode, line_color=COLOURS[0]),
        Scatter(x=when, y=wanted, name="all demands", mode="lines", line_color=COLOURS[1]),
        Scatter(x=when, y=total, name="the total", mode="lines", line={"color": GREY, "dash": "dash"}),
    ]
    text = "A gap is an epoch in which some node did not publish its share."
    return [Part("The total", text, [plot(traces, title, "sum over nodes")])]


def exchange_parts(run: Run) -> list[Part]:
    from plotly.graph_objects import Bar

    epoch, blueprint = latest_settled(run), run.design.blueprint
    if epoch is None:
        return _NOTHING
    ids, totals = [label(name) for name in run.design.network.ids], blueprint.arrays["total"]
    table, traces = [["Good", "Total", "Sum of published shares", "Price"]], []
    for k, total in enumerate(totals):
        good = blueprint.names[k].removeprefix("share ")
        shares = np.where(epoch.settled, epoch.values[:, k], np.nan)
        table.append(
            [good, f"{total:g}", f"{np.nansum(shares):.6g}", f"{agreed(epoch)[len(totals) + k]:.4g}"]
        )
        traces.append(Bar(x=ids, y=shares, name=label(good)))
    figure = plot(traces, "node", "share", xaxis_type="category")
    return [Part("The shares", f"As published in epoch {epoch.number}.", [figure], table)]
