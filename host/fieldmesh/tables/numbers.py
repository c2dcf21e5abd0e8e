"""Turns cells into numbers: decimal marks, grouping, units and missing values."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fieldmesh.arrays import Floats

MISSING_WORDS = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "<na>",
        "nan",
        "-nan",
        "null",
        "none",
        "-",
        "--",
        "---",
        "\u2013",
        "\u2014",
    ]
)
_TRUTH = {"yes": 1.0, "true": 1.0, "y": 1.0, "no": 0.0, "false": 0.0, "n": 0.0}
_UNIT = re.compile(r"(%|°[CF]?|hPa|dBm|lux|m|V)$")
_PLAIN = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 is about one, or over a thousand
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' \u2019])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")


def _surely_decimal(mark: str, other: str) -> re.Pattern[str]:
    either = rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}(?![\deE])"
    return re.compile(
        rf"^ *[-+]?(?!{either})[\d{other}]*[{mark}]\d+(?:[eE][-+]?\d+)?[ %°CFm]*$", re.MULTILINE
    )


_SURE_COMMA, _SURE_POINT = _surely_decimal(",", "."), _surely_decimal(".", ",")


@dataclass(frozen=True)
class Marks:
    """What a point and a comma mean in a number like 1.234: "decimal", "grouping" or "unknown".

    Every other number shows by its own shape which mark is the decimal one.
    """

    point: str = "decimal"
    comma: str = "unknown"
    assumed: bool = False


def find_marks(pieces: Sequence[str], separator: str | None, declared: str | None) -> Marks:
    """Decides from all cells of a table. `separator` is None for a workbook, whose numbers have points."""
    if declared == ",":
        return Marks("grouping" if separator else "decimal", "decimal")
    if declared == ".":
        return Marks("decimal", "grouping")
    with_commas = [piece for piece in pieces if "," in piece]
    if not with_commas:
        return Marks()
    comma = any(_SURE_COMMA.search(piece) for piece in with_commas)
    point = any(_SURE_POINT.search(piece) for piece in pieces if "." in piece)
    if comma:
        return Marks("unknown" if separator else "decimal", "unknown" if point and separator else "decimal")
    if point:
        return Marks("decimal", "grouping" if separator == "," else "unknown")
    if separator == ";" and any(
        _EITHER.fullmatch(cell) for cell in with_commas[0].split("\n") if "," in cell
    ):
        return Marks("unknown", "decimal", assumed=True)
    return Marks()


class AmbiguousNumber(ValueError):
    """A number like 1,234 in a table that does not show what the mark means."""


class NumberReader:
    """Reads the cells of one column."""

    def __init__(self, marks: Marks, missing: Iterable[str] = (), truth: bool = False, percent: float = 0.01):
        self._marks, self._truth, self._percent = marks, truth, percent
        self._missing = MISSING_WORDS | {word.strip().lower() for word in missing}
        markers = [word.replace(",", ".") for word in self._missing]
        self._markers = [float(word) for word in markers if _PLAIN.fullmatch(word)]
        self.units: set[str] = set()

    def cell(self, text: str) -> float:
        if text.strip().lower() in self._missing:
            return math.nan
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip().removeprefix("'")
        if self._truth and text.lower() in _TRUTH:
            return _TRUTH[text.lower()]
        unit = _UNIT.search(text)
        value = self._bare(text[: unit.start()].rstrip() if unit else text)
        if unit:
            self.units.add(unit[1])
        return value * self._percent if unit and unit[1] == "%" else value

    def _bare(self, text: str) -> float:
        meaning = "grouping"
        if either := _EITHER.fullmatch(text):
            meaning = self._marks.point if either[1] == "." else self._marks.comma
            if meaning == "unknown":
                raise AmbiguousNumber(text)
        if meaning == "grouping" and (grouped := _GROUPED.fullmatch(text)):
            text = text.replace(grouped[1], "")
        text = text.replace(",", ".")
        if not _PLAIN.fullmatch(text) or math.isinf(value := float(text)):
            raise ValueError(text)
        return value

    def piece(self, piece: str) -> tuple[Floats, list[tuple[int, str, bool]]]:
        """The values of cells joined by line feeds, and the row, text and ambiguity of each failure."""
        marks = self._marks
        simple = "_" not in piece  # Python would take 1_0 for ten
        simple &= marks.point == "decimal" or "." not in piece
        simple &= marks.comma == "decimal" or "," not in piece
        failures = []
        values = self._quickly(piece.replace(",", ".")) if simple else None
        if values is None:
            cells = piece.split("\n")
            known: dict[str, float] = {}
            failed: dict[str, bool] = {}
            for cell in set(cells):
                try:
                    known[cell] = self.cell(cell)
                except ValueError as error:
                    known[cell], failed[cell] = math.nan, isinstance(error, AmbiguousNumber)
            values = np.fromiter(map(known.__getitem__, cells), np.float64, len(cells))
            if failed:
                failures = [(row, cell, failed[cell]) for row, cell in enumerate(cells) if cell in failed]
        for marker in self._markers:
            values[values == marker] = np.nan
        return values, failures

    def _quickly(self, piece: str) -> Floats | None:
        missing = self._missing
        cells = [cell or "nan" for cell in piece.split("\n")]
        try:
            values = np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            gaps = {
                cell for cell in set(cells) if not cell[-1:].isdigit() and cell.strip().lower() in missing
            }
            try:
                values = np.array([math.nan if cell in gaps else float(cell) for cell in cells])
            except ValueError:
                return None
        return None if np.isinf(values).any() else values
