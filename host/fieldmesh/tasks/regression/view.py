"""The regression task's part of the report."""

from typing import Any

import numpy as np

from fieldmesh.contract import Epoch
from fieldmesh.contract.parts import Part, label
from fieldmesh.runs import Run
from fieldmesh.tasks.agreement.view import COLOURS, GREY, History, agreed, latest_settled, plot

_MOST_PLOTS = 6
_MOST_IN_WORDS = 6


def _one_model(epoch: Epoch) -> Any:
    """A settled node's. Medians over the nodes would mix coefficients that only fit together."""
    return epoch.values[epoch.settled][0]


def findings(run: Run) -> list[tuple[str, bool]]:
    blueprint, epoch = run.design.blueprint, latest_settled(run)
    if epoch is None or "ties" in blueprint.arrays or len(blueprint.names) > _MOST_IN_WORDS:
        return []
    digits = 13 if blueprint.unnamed else 5  # large terms that cancel need them all
    terms = ", ".join(
        f"{name} {value:.{digits}g}" for name, value in zip(blueprint.names, _one_model(epoch), strict=True)
    )
    return [(f"The latest model, of epoch {epoch.number}: {terms}.", True)]


def parts(run: Run) -> list[Part]:
    epoch = latest_settled(run)
    if epoch is None:
        return [Part("The model", "No node vouched for its coefficients in any epoch.")]
    central = run.score(epoch).central
    # A run from boards may lack a reading, and so the central answer.
    central = central if central.shape == epoch.values.shape else np.full_like(epoch.values, np.nan)
    if "ties" in run.design.blueprint.arrays:
        return [_per_node(run, epoch, central)]
    return [_shared(run, epoch, central)]


def _shared(run: Run, epoch: Epoch, central: Any) -> Part:
    from plotly.graph_objects import Scatter

    names, settled = run.design.blueprint.names, epoch.values[epoch.settled]
    table = [["Coefficient", "On the nodes", "Central fit", "Most that two nodes differ"]]
    rows = zip(names, _one_model(epoch), central[epoch.settled][0], np.ptp(settled, axis=0), strict=True)
    digits = 13 if run.design.blueprint.unnamed else 6
    for name, value, exact, apart in rows:
        table.append(
            [
                name,
                f"{value:.{digits}g}",
                f"{exact:.{digits}g}" if np.isfinite(exact) else "unknown",
                f"{apart:.1e}",
            ]
        )
    text = (
        f"The table is of epoch {epoch.number}, in which {len(settled)} nodes vouched for their coefficients."
    )
    (epochs, when, title, mode), figures = History.of(run), []
    if len(epochs) > 1:
        history = np.array([agreed(each) for each in epochs])
        for name, values, colour in zip(names[:_MOST_PLOTS], history.T, COLOURS, strict=False):
            trace = Scatter(x=when, y=values, mode=mode, line={"color": colour}, name=label(name))
            figures.append(plot([trace], title, label(name), height=240))
    return Part("The model", text, figures, table)


def _per_node(run: Run, epoch: Epoch, central: Any) -> Part:
    from plotly.graph_objects import Bar, Scatter

    ids, figures = [label(name) for name in run.design.network.ids], []
    for k, name in enumerate(run.design.blueprint.names[:_MOST_PLOTS]):
        values = np.where(epoch.settled, epoch.values[:, k], np.nan)
        traces = [
            Bar(x=ids, y=values, name="on the node", marker_color=COLOURS[0]),
            Scatter(
                x=ids,
                y=central[:, k],
                name="central fit",
                mode="markers",
                marker={"color": GREY, "symbol": "x"},
            ),
        ]
        figures.append(plot(traces, "node", label(name), xaxis_type="category"))
    text = f"Each node's own, under the constraints, in epoch {epoch.number}. Unsettled ones are left out."
    return Part("The coefficients", text, figures)
