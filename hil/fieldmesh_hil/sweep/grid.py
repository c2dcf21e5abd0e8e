"""Reads `KEY=VALUES` as typed on a command line."""

import json
import re
import tomllib
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any

from fieldmesh.errors import FieldmeshError

MOST_POINTS = 100_000
_DEFAULT = "default"
_KEY = re.compile(r"[\w-]+(\.[\w-]+)+")
_NUMBER = r"\s*(-?\d*\.?\d+)\s*"
_RANGE = re.compile(f"{_NUMBER}:{_NUMBER}(?::{_NUMBER})?")
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)


def parse(texts: Iterable[str]) -> dict[str, list[Any]]:
    """Values are as in TOML, but words need no quotes. `default` is None, and FROM:TO:STEP is a range."""
    grid: dict[str, list[Any]] = {}
    for text in texts:
        key, equals, values = (part.strip() for part in text.partition("="))
        try:
            if not equals or not _KEY.fullmatch(key):
                raise ValueError("give a section, a key and values, like network.loss=0,0.1,0.3")
            if key in grid:
                raise ValueError("this key is varied twice. List all its values at once")
            grid[key] = [value for item in _items(values) for value in _values(item)]
        except ValueError as error:
            raise FieldmeshError(f"--vary {text}: {error}.") from None
    return grid


def spelt(value: Any) -> str:
    """A value as tables and legends show it."""
    if value is None:
        return _DEFAULT
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _items(text: str) -> Iterator[str]:
    """Splits at the commas that are outside brackets and quotes."""
    item, depth = "", 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and not depth:
            yield item.strip()
            item = ""
        else:
            item += token
    if depth:
        raise ValueError("its brackets do not match. Close each one")
    yield item.strip()


def _values(item: str) -> list[Any]:
    if not item:
        raise ValueError("a value is missing. Put one between each two commas")
    if item == _DEFAULT:
        return [None]
    if ends := _RANGE.fullmatch(item):
        return _range(*ends.groups("1"))
    if re.fullmatch(r"-?\.\d+", item):
        return [float(item)]
    try:
        value = tomllib.loads(f"value = {item}")["value"]
        json.dumps(value)  # no key takes a date
    except (tomllib.TOMLDecodeError, TypeError):
        if item[0] in "[{":
            raise ValueError(f'cannot read {item}. Write a list as in the project file: [5, "007"]') from None
        return [item]
    return [value]


def _range(*texts: str) -> list[Any]:
    start, stop, step = map(Decimal, texts)  # in binary, three steps of 0.1 overshoot 0.3
    whole = "." not in "".join(texts)
    if step <= 0 or not start + step <= stop < start + MOST_POINTS * step:
        raise ValueError(f"write a range as FROM:TO:STEP, rising, with 2 to {MOST_POINTS:,} values")
    steps = range(int((stop - start) // step) + 1)
    return [(int if whole else float)(start + count * step) for count in steps]
