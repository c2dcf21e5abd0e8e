"""Tests of whether readings make sense once they are read, to catch a wrong guess about their meaning."""

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.project.nodes import Nodes
from fieldmesh.project.quantities import unit_of
from fieldmesh.project.settings import SensorSettings
from fieldmesh.project.shapes import Shape
from fieldmesh.tables.account import Account
from fieldmesh.tables.clock import Clock
from fieldmesh.wording import listed, quoted

_ROWS_SEEN = 1000
_SCALES = {
    "c": "°C",
    "°c": "°C",
    "degc": "°C",
    "celsius": "°C",
    "°f": "°F",
    "degf": "°F",
    "f": "°F",
    "k": "K",
}
_SCALES |= {"hpa": "hPa", "mbar": "hPa", "kpa": "kPa", "pa": "Pa", "%": "%", "%rh": "%", "v": "V", "mv": "mV"}


def warn_of_idle_keys(sensor: SensorSettings, clock: Clock, account: Account) -> None:
    idle = [key for key in ("zone", "date_order") if getattr(sensor, key) and clock.kind != "date"]
    idle += ["step_s"] if sensor.step_s and not clock.in_seconds else []
    for key in idle:
        account.warn(
            f"{key} has no effect, as the times are of the kind {quoted(clock.kind)}. Remove it from "
            "[sensor], or point to a column of dates with columns."
        )


def warn_of_mixed_units(shapes: list[Shape], account: Account) -> None:
    """`shapes` hold only the columns that were read."""
    places: dict[str, str] = {}
    for shape in shapes:
        for column in shape.columns:
            if scale := _SCALES.get(unit_of(shape.table, column)):
                places.setdefault(scale, f"{scale} in {shape.table.label(column)} of {shape.table.name}")
    if len(places) > 1:
        account.warn(f"mixes units, which are not converted: {listed(list(places.values()))}. Use one unit.")


def warn_of_gaps(values: Floats, nodes: Nodes, clock: Clock, account: Account) -> None:
    present = ~np.isnan(values)
    heard = present.any(axis=0)
    if silent := [nodes.ids[i] for i in np.flatnonzero(~heard)]:
        account.warn(f"has no readings for node{'s' * (len(silent) > 1)} {listed(silent)}.")
    counts = present.sum(axis=1)
    usual, count = int(np.median(counts[counts > 0])), int(heard.sum())
    if count > 1 and len(values) > 3 and usual <= max(1, count / 5) and counts.max() < count:
        longer = ", or set a longer step_s under [sensor]" if clock.in_seconds else ""
        account.warn(
            f"a usual epoch has readings from only {usual} of {count} nodes. "
            f"Check that their times agree{longer}."
        )


def warn_of_strangers(values: Floats, nodes: Nodes, account: Account) -> None:
    """Where only a header says that a column is a node, its values must be like those of the others."""
    seen = values[:: max(1, len(values) // _ROWS_SEEN)]
    live = np.flatnonzero((~np.isnan(seen)).sum(axis=0) >= 3)
    if len(live) < 2:
        return
    seen = seen[:, live]
    steps = np.diff(seen, axis=0)
    counting = (steps == steps[0]).all(axis=0) & (steps[0] >= 1) & (len(seen) >= 10)
    odd = counting & ~counting.all()
    levels = np.nanmedian(seen, axis=0)
    usual = np.quantile(levels, 0.5, method="lower")
    spreads = np.median(np.nanstd(seen, axis=0)), np.quantile(np.abs(levels - usual), 0.5, method="lower")
    if (scale := max(*spreads, abs(usual) / 20)) and len(live) > 2:
        odd |= np.abs(levels - usual) > 10 * scale
    if odd.any():
        names = [quoted(nodes.ids[i]) for i in live[odd]]
        account.warn(
            f"the values of {listed(names)} are unlike those of the other columns, as of a counter or "
            f"another quantity. If so, set exclude = [{', '.join(names[:20])}] under [network]; if not, "
            "list the nodes in a node table."
        )
