"""The task's parts of the report."""

import math

import numpy as np
from plotly.graph_objects import Bar, Figure, Scatter

from fieldmesh.contract.parts import Part, label
from fieldmesh.runs import Run
from fieldmesh.tasks.collaboration.accuracy import FusedResults, accuracy_of, fused_results_of, verdict
from fieldmesh.tasks.collaboration.model import DEVIATION, ESTIMATE, Estimator
from fieldmesh.tasks.collaboration.params import scalars_of

_MOST_POINTS = 2000


def parts(run: Run) -> list[Part]:
    history = fused_results_of(run)
    return [_estimate(run, history), _error(run, history), _weights(run)]


def _estimate(run: Run, history: FusedResults) -> Part:
    shown = slice(None, None, max(1, math.ceil(len(history.epochs) / _MOST_POINTS)))
    epochs, values, marked = history.epochs[shown], history.values[shown], ~history.settled[shown]
    estimates, band, truth = values[:, ESTIMATE], 2 * values[:, DEVIATION], history.truth[shown, 0]
    figure = Figure(layout={"xaxis_title": "epoch", "yaxis_title": "quantity"})
    figure.add_scatter(
        x=np.append(epochs, epochs[::-1]),
        y=np.append(estimates + band, (estimates - band)[::-1]),
        name="two deviations",
        mode="none",
        fill="toself",
        fillcolor="rgba(70, 130, 200, 0.25)",
        hoverinfo="skip",
    )
    times = [label(time) for time in history.times[shown]]
    figure.add_scatter(x=epochs, y=estimates, text=times, name="estimate", line_color="rgb(70, 130, 200)")
    if np.isfinite(truth).any():
        figure.add_scatter(
            x=epochs, y=truth, name="true value", mode="markers", marker={"size": 4, "color": "gray"}
        )
    if marked.any():
        crosses = {"symbol": "x", "color": "rgb(220, 110, 40)"}
        figure.add_trace(
            Scatter(x=epochs[marked], y=estimates[marked], name="unsettled", mode="markers", marker=crosses)
        )
    fusion = run.design.network.names([scalars_of(run.design.blueprint)["fusion"]])
    text = f"What {fusion} made of the packets in each epoch, and how far off it expected to be."
    return Part("The estimate", text, [figure])


def _error(run: Run, history: FusedResults) -> Part:
    scalars, accuracy = scalars_of(run.design.blueprint), accuracy_of(run, history)
    table = [["", "Distortion per block", "Error, rms"]]
    for name, value, margin in (
        ("Designed, with nothing missing", accuracy.designed, None),
        ("Predicted, from what arrived", accuracy.predicted, None),
        (f"Observed in {accuracy.blocks} blocks", accuracy.observed, accuracy.standard_error),
    ):
        if value is not None:
            distortion = f"{value:.4g}" + (f" ± {margin:.2g}" if margin else "")
            table.append([name, distortion, f"{math.sqrt(value / scalars['steps']):.3g}"])
    text = verdict(accuracy, scalars["steps"], scalars["channel"])[0]
    text += " The figures are for the estimates as revised at the end of each block."
    return Part("Predicted and observed error", text, table=table)


def _weights(run: Run) -> Part:
    estimator = Estimator(run.design.blueprint)
    arrays, names = estimator.arrays, [label(name) for name in run.design.network.ids]
    signal = np.abs([estimator.mixture(step) for step in range(estimator.steps)] * arrays["gains"]).sum(
        axis=0
    )
    bars = {"share of the signal (%)": signal / signal.sum()}
    text = "How much of the signal at the fusion node comes from each sensor."
    if estimator.scalars["channel"] == "analogue":
        bars["energy budget spent (%)"] = arrays["energy_used"] / np.where(
            arrays["energy"], arrays["energy"], 1
        )
        text += " Energy is the mean square that a sender puts on the emulated channel, not its battery's."
    figures = [
        Figure(
            Bar(x=names, y=100 * shares),
            {"xaxis": {"title": "node", "type": "category"}, "yaxis_title": title},
        )
        for title, shares in bars.items()
    ]
    return Part("Who contributes", text, figures)
