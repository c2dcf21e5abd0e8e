"""Node positions in metres, from lengths in any unit or from latitude and longitude."""

import re

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.errors import FieldmeshError
from fieldmesh.tables import headers
from fieldmesh.tables.table import Table
from fieldmesh.wording import listed, quoted, raise_all

_METRES = {"km": 1000.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "feet": 0.3048, "in": 0.0254, "yd": 0.9144}
_METRES |= dict.fromkeys(["", "-", "m", "meter", "meters", "metre", "metres"], 1.0)
_DEGREES = ("deg", "degree", "degrees", "°")
_EQUATOR_M, _ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3  # WGS 84
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW+-]?)\s*{_PART}[°º\s]*(?:(?<=[°º\s]){_PART}['\u2032\u2019\s]*"
    rf"(?:(?<=\D){_PART}[\"'\u2033\u201d\s]*)?)?([NSEW]?)"
)


def to_metres(latitude: Floats, longitude: Floats) -> Floats:
    """East and north on the plane that touches the ellipsoid at the middle of the points."""
    phi, lam = np.radians(latitude), np.radians(longitude)
    up = np.column_stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)])
    radius = _EQUATOR_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(phi) ** 2)
    points = radius[:, None] * up * [1, 1, 1 - _ECCENTRICITY_SQUARED]
    middle = up.mean(axis=0)
    phi0, lam0 = np.arctan2(middle[2], np.hypot(*middle[:2])), np.arctan2(middle[1], middle[0])
    east = [-np.sin(lam0), np.cos(lam0), 0]
    north = [-np.sin(phi0) * np.cos(lam0), -np.sin(phi0) * np.sin(lam0), np.cos(phi0)]
    return np.asarray((points - points.mean(axis=0)) @ np.array([east, north]).T)


def looks_like_degrees(points: Floats) -> bool:
    """Points within a few centimetres of each other and far from the origin are no lengths."""
    extent = np.ptp(points, axis=0).max()
    return bool(0 < extent < 0.2 and 1 < np.abs(points).max() <= 180)


def _angles(table: Table, column: int, kept: Bools, largest: int) -> Floats:
    cells = table.text(column)
    written = {row: _ANGLE.fullmatch(cell.upper()) for row, cell in enumerate(cells) if len(cell) < 40}
    worded = {row: match for row, match in written.items() if match and re.search("[NSEW°º]", match[0])}
    plain = kept.copy()
    plain[list(worded)] = False
    values = table.numbers(column, rows=plain, truth=False)
    for row, match in worded.items():
        degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.groups()[1:4])
        sign = -1 if set(match[1] + match[5]) & set("SW-") else 1
        values[row] = sign * (degrees + minutes / 60 + seconds / 3600)
    raise_all(
        [
            f"{table.place(row)}, {table.label(column)}: {quoted(cells[row])} is beyond {largest} degrees. "
            "Are latitude and longitude swapped?"
            for row in np.flatnonzero(kept & (np.abs(values) > largest)).tolist()
        ]
    )
    return values


def _lengths(table: Table, column: int, kept: Bools) -> Floats:
    unit = table.unit(column)
    if unit in _DEGREES:
        raise FieldmeshError(
            f"{table.name}: {table.label(column)} is in degrees. Call the columns longitude and latitude."
        )
    if unit not in _METRES:
        table.account.warn(f"{table.label(column)} has the unknown unit {quoted(unit)}, read as metres.")
    elif _METRES[unit] != 1:
        table.account.note(f"positions converted from {unit}")
    return table.numbers(column, rows=kept, truth=False) * _METRES.get(unit, 1.0)


def read_positions(table: Table, kept: Bools, needed: bool) -> Floats | None:
    """The positions of the kept rows. Gaps are errors if they are `needed`, and warnings if not."""
    flat = table.find(headers.X), table.find(headers.Y)
    globe = table.find(headers.LATITUDE), table.find(headers.LONGITUDE)
    gap = None
    points = None
    if flat[0] is not None and flat[1] is not None:
        problems, columns = [], []
        for column in (flat[0], flat[1]):
            try:
                columns.append(_lengths(table, column, kept))
            except FieldmeshError as error:
                problems.append(str(error))
        raise_all(problems)
        points = np.column_stack(columns)[kept]
        table.account.note(f"positions from {table.label(flat[0])} and {table.label(flat[1])}")
    elif globe[0] is not None and globe[1] is not None:
        points = np.column_stack([_angles(table, globe[0], kept, 90), _angles(table, globe[1], kept, 360)])[
            kept
        ]
        table.account.note("latitude and longitude turned into metres east and north of the nodes' middle")
    elif any(column is not None for column in (*flat, *globe)):
        gap = "has only one of the two columns of a position. Give x and y, or latitude and longitude."
    if points is not None and np.isnan(points).any():
        lines = [table.line(row) for row in np.flatnonzero(kept)[np.isnan(points).any(axis=1)]]
        gap = f"no position in {table.account.lines(lines)}. Fill it in, or add the node to exclude."
    if gap and needed:
        raise FieldmeshError(f"{table.name}: {gap}")
    if gap:
        table.account.warn(f"{gap} Until then no node has a position.")
    if gap or points is None:
        return None
    if None in flat:
        unfixed = [table.line(row) for row in np.flatnonzero(kept)[(points == 0).all(axis=1)]]
        if unfixed and np.abs(points).max() > 1:
            raise FieldmeshError(
                f"{table.name}, {table.account.line_word} {listed(unfixed)}: latitude and longitude are 0, "
                "as from a receiver with no fix. Fill them in, or add the node to exclude."
            )
        return to_metres(points[:, 0], points[:, 1])
    if looks_like_degrees(points):
        text = (
            "the positions look like degrees. If they are, call the columns latitude and longitude in the "
            "right order, in the header or with node_columns under [network]."
        )
        if not table.has_header:
            raise FieldmeshError(f"{table.name}: {text}")
        table.account.warn(text)
    return points
