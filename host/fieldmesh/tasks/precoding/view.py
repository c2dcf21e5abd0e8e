"""The precoding task's parts of the report."""

from typing import Any

import numpy as np
from plotly.graph_objects import Bar, Figure, Heatmap, Scatter

from fieldmesh.contract.parts import Part, label
from fieldmesh.design.precoding import Precoding
from fieldmesh.runs import Run
from fieldmesh.tasks.precoding.designer import stored, unserved_users
from fieldmesh.tasks.precoding.signals import measure

_BLUE, _ORANGE, _RED, _GREY = "#2a6fb0", "#e08a1e", "#c43c35", "#808890"
_SHADES = [[0.0, "#dce9f5"], [1.0, "#123f6b"]]
_BINDING = 0.99  # a limit this full counts as reached


def parts(run: Run) -> list[Part]:
    result, measured = stored(run.design.blueprint), measure(run)
    sent = measured.sent if measured else None
    ids = list(run.design.network.ids)
    return [
        _service(result, ids, run.design.blueprint.arrays),
        _limits(result, sent, ids),
        _users(result, ids),
        _convergence(result),
    ]


def _figure(traces: list[Any], across: str, up: str) -> Figure:
    return Figure(traces).update_layout(
        xaxis_title=across,
        yaxis_title=up,
        height=360,
        legend={"orientation": "h", "y": 1.02, "yanchor": "bottom"},
    )


def _service(result: Precoding, ids: list[str], arrays: dict[str, Any]) -> Part:
    serving, names = result.serving, [label(name) for name in ids]
    joint = int((serving.sum(axis=0) > 1).sum())
    text = f"Links that carry a signal: {serving.sum()}. Users served by several transmitters: {joint}. "
    text += unserved_users(result) if len(result.unserved) else "Every user is served."
    jamming = int((result.precoders.any(axis=(2, 3)) & ~serving).sum())
    if jamming and result.fronthaul_limit is not None:
        text += f" Further links that mostly interfere, which lowers rates to fit the fronthaul: {jamming}."
    table = Heatmap(
        z=np.where(serving, result.signal, np.nan),
        y=names,
        colorscale=_SHADES,
        zmin=0,
        xgap=1,
        ygap=1,
        colorbar={"title": "signal", "exponentformat": "e"},
        hoverongaps=False,
        hovertemplate="transmitter %{y} to user %{x}: %{z:.3g}<extra></extra>",
    )
    figure = _figure([table], "user", "transmitter").update_yaxes(type="category", autorange="reversed")
    figures = [figure.update_xaxes(showgrid=False, zeroline=False).update_yaxes(showgrid=False)]
    if "site_positions" in arrays:
        figures.insert(0, _map(result, names, arrays["site_positions"], arrays["user_positions"]))
    return Part("Who serves whom", text, figures)


def _map(result: Precoding, names: list[str], sites: Any, users: Any) -> Figure:
    signal = result.signal
    traces = [
        Scatter(
            x=[sites[q, 0], users[i, 0]],
            y=[sites[q, 1], users[i, 1]],
            mode="lines",
            line={"color": _BLUE, "width": 0.7 + 5 * signal[q, i] / signal.max()},
            opacity=0.6,
            showlegend=False,
            hoverinfo="skip",
        )
        for q, i in np.argwhere(result.serving)
    ]
    served, numbers = result.serving.any(axis=0), np.arange(len(users)).astype(str)
    for title, places, texts, symbol, colour, size in (
        ("transmitter", sites, names, "triangle-up", _ORANGE, 15),
        ("served user", users[served], numbers[served], "circle", _BLUE, 8),
        ("unserved user", users[~served], numbers[~served], "x", _RED, 10),
    ):
        if len(places):
            marker = {"symbol": symbol, "color": colour, "size": size}
            traces.append(
                Scatter(
                    x=places[:, 0],
                    y=places[:, 1],
                    text=list(texts),
                    name=title,
                    mode="markers+text",
                    textposition="top center",
                    marker=marker,
                    hovertemplate=f"{title} %{{text}}<extra></extra>",
                )
            )
    figure = _figure(traces, "cell radii (generated layout)", "").update_layout(height=520)
    return figure.update_yaxes(scaleanchor="x", zeroline=False).update_xaxes(zeroline=False)


def _limits(result: Precoding, sent: Precoding | None, ids: list[str]) -> Part:
    names, users = [label(name) for name in ids], len(result.noise)
    pairs = ~np.eye(users, dtype=bool)
    used = result.leakage / result.leakage_limit
    text = f"Leakage limits reached: {(used >= _BINDING).sum()} of {pairs.sum()}. None is exceeded."
    if sent:
        text += " Marks show what the nodes' output gives when passed through the channels."

    def against(across: str, up: str, places: Any, limit: Any, read: Any) -> Figure:
        dash = {"symbol": "line-ew-open", "size": 22 if len(places) < 12 else 10, "line": {"width": 2}}
        limits = np.broadcast_to(limit, len(places))
        traces = [
            Bar(x=places, y=read(result), name="designed", marker_color=_BLUE),
            Scatter(x=places, y=limits, name="limit", mode="markers", marker=dash | {"color": _RED}),
        ]
        if sent:
            traces.append(Scatter(x=places, y=read(sent), name="sent", mode="markers", marker_color=_ORANGE))
        return _figure(traces, across, up).update_xaxes(type="category").update_yaxes(exponentformat="e")

    table = Heatmap(
        z=np.where(pairs, 100 * used, np.nan),
        colorscale=_SHADES,
        zmin=0,
        zmax=100,
        colorbar={"title": "% of limit"},
        hoverongaps=False,
        hovertemplate="user %{y}'s streams at user %{x}: %{z:.1f}% of the limit<extra></extra>",
    )
    figures = [
        _figure([table], "leakage at user", "of the streams for user").update_yaxes(autorange="reversed"),
        against(
            "user",
            "worst leakage received",
            list(range(users)),
            result.leakage_limit,
            lambda r: r.leakage.max(axis=0),
        ),
        against("transmitter", "power", names, result.power_limit, lambda r: r.power),
    ]
    if result.fronthaul_limit is not None:
        figures.append(
            against(
                "transmitter", "fronthaul (bit/s/Hz)", names, result.fronthaul_limit, lambda r: r.fronthaul
            )
        )
    return Part("Leakage and power against their limits", text, figures)


def _users(result: Precoding, ids: list[str]) -> Part:
    serving, rates = result.serving, result.rate
    served = np.asarray(serving.any(axis=0))
    decibels = 10 * np.log10(np.where(served, result.sinr, np.nan))
    signal, interference = result.signal.sum(axis=0), result.leakage.sum(axis=0)
    table = [["User", "Served by", "Signal", "Interference", "SINR (dB)", "Rate (bit/s/Hz)"]]
    table += [
        [
            str(user),
            ", ".join(ids[q] for q in np.flatnonzero(serving[:, user])) or "nobody",
            f"{signal[user]:.2e}",
            f"{interference[user]:.2e}",
            f"{decibels[user]:.1f}" if served[user] else "-",
            f"{rates[user]:.2f}",
        ]
        for user in range(len(rates))
    ]
    figures = [
        _figure([Bar(y=values, marker_color=_BLUE)], "user", title)
        for title, values in (("SINR (dB)", decibels), ("rate (bit/s/Hz)", rates))
    ]
    text = f"The rates add up to {rates.sum():.3g} bit/s/Hz. The powers from several transmitters add."
    return Part("Each user's SINR and rate", text, figures, table)


def _convergence(result: Precoding) -> Part:
    history = result.history
    text = (
        f"The method {result.method} {'converged' if result.converged else 'stopped'} after "
        f"{history.step.max(initial=0)} steps. The precoders reach {result.objective:.5g}, and none within "
        f"the limits can pass {result.upper_bound:.5g}."
    )
    if result.fronthaul_limit is not None:
        text += " Under limited fronthaul that bound need not be within reach."
    curves = [
        Scatter(x=history.step, y=values, name=name, line={"color": colour, "dash": dash})
        for name, values, colour, dash in (
            ("upper bound", history.upper_bound, _RED, "dash"),
            ("iterate", history.objective, _GREY, "dot"),
            ("within the limits", history.feasible, _BLUE, "solid"),
        )
    ]
    values = _figure(curves, "step", "objective").update_yaxes(range=[0, 1.5 * result.upper_bound or 1])
    gaps = [
        Scatter(x=history.step, y=np.where(each > 1e-12, each, np.nan), name=name, line_color=colour)
        for name, each, colour in (
            ("gap to the bound", 1 - history.feasible / history.upper_bound, _BLUE),
            ("iterate's excess over a limit", history.violation, _GREY),
        )
        if (each > 1e-12).any()
    ]
    closing = _figure(gaps, "step", "fraction").update_yaxes(type="log", exponentformat="e")
    figures = [values, closing.update_layout(showlegend=True)] if len(history.step) else []
    return Part("Convergence of the design", text, figures)
