"""Node positions in metres, from lengths in any unit or from latitude and longitude."""

import re

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.errors import FieldmeshError
from fieldmesh.tables import headers
from fieldmesh.tables.table import Table
from fieldmesh.wording import listed, quoted, raise_all

_Pair = tuple[int | None, int | None]

_METRES = {"km": 1000.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "feet": 0.3048, "in": 0.0254, "yd": 0.9144}
_METRES |= dict.fromkeys(["", "-", "m", "meter", "meters", "metre", "metres"], 1.0)
_DEGREES = ("deg", "degree", "degrees", "°")
_EQUATOR_M, _ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3  # WGS 84
_WITHOUT = (
    "Without them, a field's default basis is the constant instead of the plane, so that all nodes get one "
    "estimate, an automatic basis has only the history to go by, and a regression has no x and y."
)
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


def _doubt_lengths(table: Table, columns: tuple[int, int], points: Floats, range_m: float | None) -> None:
    """Warns of positions with no unit that make more sense as degrees than as metres."""
    extent, largest = np.ptp(points, axis=0).max(), np.abs(points).max(axis=0)
    if not extent or largest.min() > 90 or largest.max() > 360 or any(map(table.unit, columns)):
        return
    # People measure from a corner of their site, and not to a tenth of a millimetre.
    away = np.hypot(*(points.min(axis=0) + points.max(axis=0))) / 2 / extent
    fine = np.mean(np.abs(points - points.round(2)) > 1e-9) > 0.5
    reach = (range_m or 0) / extent
    tiny = extent < 0.2 and 1 < largest.max() <= 180
    if not (tiny or reach > 1000 or (away > 1 and reach > 50) or (fine and away > 1 + table.has_header)):
        return
    longitude_first = largest[0] > 90 or (table.has_header and largest[1] <= 90)
    latitude, longitude = (column + 1 for column in (columns[::-1] if longitude_first else columns))
    against = f", and range_m is {reach:,.0f} times that" if reach > 50 else ""
    text = (
        f"the positions look like degrees: as metres they span {extent:.3g} m{against}. If they are, set "
        f"node_columns = {{ latitude = {latitude}, longitude = {longitude} }} under [network], or the "
        'other way round. If not, head them with their unit, like "x (m)".'
    )
    if tiny and not table.has_header:
        raise FieldmeshError(f"{table.name}: {text}")
    table.account.warn(text)


def _doubt_absence(table: Table) -> None:
    """Warns of two columns that seem to hold positions under names that are not known."""
    for roles, words in (
        (("latitude", "longitude"), ("lat", "lon|lng")),
        (("x", "y"), ("x|east", "y|north")),
    ):
        found = [
            [c + 1 for c, name in enumerate(table.columns) if re.search(rf"(?i)(?<![a-z])({word})", name)]
            for word in words
        ]
        if all(found) and found[0][0] != found[1][0]:
            table.account.warn(
                f"no positions were found. {_WITHOUT} If the table has them, set node_columns = "
                f"{{ {roles[0]} = {found[0][0]}, {roles[1]} = {found[1][0]} }} under [network]."
            )
            return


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
            "Are latitude and longitude swapped? If they are lengths, call them x and y."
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


def position_columns(table: Table) -> tuple[_Pair, _Pair]:
    """Those of x and y, and of latitude and longitude. Lengths win, unless the user names angles."""
    flat = table.find(headers.X), table.find(headers.Y)
    globe = table.find(headers.LATITUDE), table.find(headers.LONGITUDE)
    if any(map(table.is_assigned, globe)) and not any(map(table.is_assigned, flat)):
        return (None, None), globe
    return flat, globe


def read_positions(table: Table, kept: Bools, range_m: float | None) -> Floats | None:
    """The positions of the kept rows. Gaps are errors if `range_m` needs them, and warnings if not."""
    flat, globe = position_columns(table)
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
    else:
        _doubt_absence(table)
    if points is not None and np.isnan(points).any():
        lines = [table.line(row) for row in np.flatnonzero(kept)[np.isnan(points).any(axis=1)]]
        gap = f"no position in {table.account.lines(lines)}. Fill it in, or add the node to exclude."
    if gap and range_m:
        raise FieldmeshError(f"{table.name}: {gap}")
    if gap:
        table.account.warn(f"{gap} Until then all positions are left out. {_WITHOUT}")
    if gap or points is None:
        return None
    if flat[0] is None or flat[1] is None:
        unfixed = [table.line(row) for row in np.flatnonzero(kept)[(points == 0).all(axis=1)]]
        if unfixed and np.abs(points).max() > 1:
            raise FieldmeshError(
                f"{table.name}, {table.account.line_word} {listed(unfixed)}: latitude and longitude are 0, "
                "as from a receiver with no fix. Fill them in, or add the node to exclude."
            )
        return to_metres(points[:, 0], points[:, 1])
    _doubt_lengths(table, (flat[0], flat[1]), points, range_m)
    return points
