"""Times as whole microseconds, their zones, and their way back to text."""

import datetime as dt
import re
import zoneinfo
from dataclasses import dataclass

import numpy as np

from fieldmesh.arrays import Ints

SECOND = 1_000_000
DAY = 86_400 * SECOND
NO_TIME = -(1 << 62)

_QUARTER_HOUR = 900 * SECOND  # clocks change only on these
_EPOCH = dt.datetime(1970, 1, 1)
# CST, IST and BST each name several zones, and are left to the user.
_HOURS_EAST = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_HOURS_EAST |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "JST": 9, "KST": 9}


def parse_offset(text: str) -> int | None:
    """Seconds east of Greenwich, from Z, +01:00, UTC-5, CEST and the like."""
    text = text.strip().upper()
    match = re.fullmatch(r"(?:UTC|GMT)?\s*([-+])(\d{1,2}):?([0-5]\d)?", text)
    if match and int(match[2]) <= 14:
        return int(match[1] + "1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60)
    return _HOURS_EAST[text] * 3600 if text in _HOURS_EAST else None


def parse_zone(text: str) -> dt.tzinfo | None:
    try:
        return zoneinfo.ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        offset = parse_offset(text)
        return None if offset is None else dt.timezone(dt.timedelta(seconds=offset))


def _offset(moment: dt.datetime) -> int:
    return (moment.utcoffset() or dt.timedelta()) // dt.timedelta(microseconds=1)


def _quarters(ticks: Ints) -> tuple[list[dt.datetime], Ints]:
    quarters, codes = np.unique(ticks // _QUARTER_HOUR, return_inverse=True)
    return [_EPOCH + dt.timedelta(minutes=15 * quarter) for quarter in quarters.tolist()], codes


def localise(ticks: Ints, series: Ints, zone: dt.tzinfo) -> Ints:
    """UTC from wall-clock times in the order of the file.

    When the clocks go back an hour comes twice. A node is in the second once its time has stopped rising.
    """
    moments, codes = _quarters(ticks)
    first, second = (
        np.array([_offset(m.replace(tzinfo=zone, fold=fold)) for m in moments]) for fold in (0, 1)
    )
    offsets = first[codes]
    latest: dict[tuple[int, int], float] = {}
    for row in np.flatnonzero((first > second)[codes]).tolist():
        night = int(series[row]), int(ticks[row]) // DAY
        if ticks[row] <= latest.get(night, -np.inf):
            offsets[row], latest[night] = second[codes[row]], np.inf
        else:
            latest[night] = int(ticks[row])
    return np.asarray(ticks - offsets)


@dataclass(frozen=True)
class Clock:
    """What the times of a log are: "date", "time of day", "number", "count" or "label"."""

    kind: str
    zone: dt.tzinfo | None = None
    unit_s: float = 1
    labels: tuple[str, ...] = ()

    @property
    def in_seconds(self) -> bool:
        return self.kind not in ("count", "label")

    def offsets(self, ticks: Ints) -> Ints:
        if self.zone is None or self.kind != "date":
            return np.zeros(len(ticks), np.int64)
        moments, codes = _quarters(ticks)
        return np.array([_offset(m.replace(tzinfo=dt.UTC).astimezone(self.zone)) for m in moments])[codes]

    def texts(self, ticks: Ints) -> list[str]:
        if self.kind == "label":
            return [self.labels[tick // SECOND] for tick in ticks.tolist()]
        if self.kind in ("number", "count"):
            return [f"{value:.15g}" for value in (ticks / (SECOND * self.unit_s)).tolist()]
        offsets = self.offsets(ticks)
        stamps = (ticks + offsets).astype("datetime64[us]")
        unit = "us" if (ticks % 1000).any() else "ms" if (ticks % SECOND).any() else "s"
        texts: list[str] = []
        for start in range(0, len(stamps), 100_000):  # NumPy's text takes 150 bytes a stamp
            texts += stamps[start : start + 100_000].astype(f"datetime64[{unit}]").astype(str).tolist()
        if self.kind == "time of day":
            return [text[11:] for text in texts]
        if self.zone is None:
            return texts
        minutes = (offsets // (60 * SECOND)).tolist()
        suffixes = {m: f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in set(minutes)}
        return [text + suffixes[m] for text, m in zip(texts, minutes, strict=True)]
