"""Faults that can be put on a network, and the file that schedules them."""

from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from fieldmesh.arrays import Bools, Ints
from fieldmesh.errors import FieldmeshError
from fieldmesh.project.network import Network
from fieldmesh.project.projectfile import read_toml
from fieldmesh.tables.ids import IdLookup

VERSION = 1

# For each kind: the keys that it needs, and those that it may also have.
_WHERE = ("nodes", "link")
KINDS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "loss": (("share",), (*_WHERE, "burst")),  # on top of the design's, on frames that these nodes receive
    "cut": (("link",), ()),
    "partition": (("nodes",), ()),  # these from all the others
    "deaf": (("nodes",), ()),
    "silence": (("nodes",), ()),
    "reboot": (("nodes",), ()),
    "death": (("nodes",), ()),
    "stall": (("nodes",), ()),  # the program hangs, while frames pile up in the receive buffer
    "clock": (("nodes", "ppm"), ()),
    "stuck": (("nodes",), ("value",)),  # at this value, or else at the first reading
    "drift": (("nodes", "value"), ()),  # by this much more in each epoch
    "missing": (("nodes",), ()),
    **dict.fromkeys(("duplicate", "late", "damage", "forge", "replay", "foreign"), ((), (*_WHERE, "share"))),
}
LINK_KINDS = ("loss", "cut", "partition", "deaf", "silence")
SENSOR_KINDS = ("stuck", "drift", "missing")
FRAME_KINDS = ("duplicate", "late", "damage", "forge", "replay", "foreign")
_WHEN = ("kind", "epoch", "round", "epochs", "rounds")
_RANGES = {"share": (0, 1), "burst": (1, 1e6), "ppm": (-1e4, 1e4), "value": (-1e30, 1e30)}


@dataclass(frozen=True, eq=False)
class Fault:
    """Starts at `round` of `epoch`, or at once with no epoch. Lasts `epochs` or `rounds`, or until ended."""

    kind: str
    nodes: tuple[str, ...] = ()
    link: tuple[str, ...] = ()  # two nodes; both directions
    share: float | None = None  # of frames; a frame fault with none takes all
    burst: float | None = None
    ppm: float | None = None
    value: float | None = None
    epoch: int | None = None
    round: int = 0
    epochs: int | None = None
    rounds: int | None = None

    @classmethod
    def of(cls, kind: object, /, **keys: Any) -> "Fault":
        """Checks what a user wrote. `node` may stand for `nodes`, and ids may be numbers."""
        kind = kind.strip().lower() if isinstance(kind, str) else kind
        if kind is None:
            raise FieldmeshError(f"A fault needs a kind. The kinds are {', '.join(KINDS)}.")
        if not isinstance(kind, str) or kind not in KINDS:
            raise FieldmeshError(
                f"There is no fault {kind!r}.{_hint(kind, KINDS)} The kinds are {', '.join(KINDS)}."
            )
        places = [key for key in ("node", *_WHERE) if keys.get(key) is not None]
        if len(places) > 1:
            raise FieldmeshError(f"A fault takes {places[0]} or {places[1]}. Remove one, or make two faults.")
        keys = {"nodes" if key == "node" else key: value for key, value in keys.items() if value is not None}
        needed, optional = KINDS[kind]
        allowed = (*needed, *optional, *_WHEN[1:])
        for key, value in keys.items():
            if key not in allowed:
                raise FieldmeshError(
                    f"A {kind} fault has no {key}.{_hint(key, allowed)} It takes {', '.join(allowed)}."
                )
            keys[key] = _checked(key, value)
        absent = [key for key in needed if keys.get(key, ()) == ()]
        if absent:
            raise FieldmeshError(f"A {kind} fault needs {' and '.join(absent)}.")
        if "epochs" in keys and "rounds" in keys:
            raise FieldmeshError("A fault lasts for epochs or for rounds. Remove one of them.")
        return cls(kind, **keys)

    def indices(self, network: Network) -> list[int]:
        """Of its nodes, or of its link's ends."""
        unknown = [name for name in (*self.nodes, *self.link) if name not in network.ids]
        if unknown:
            raise FieldmeshError(
                f"The {self.kind} fault names node {unknown[0]!r}, but the network has "
                f"{network.names(range(len(network)))}."
            )
        return [network.ids.index(name) for name in self.link or self.nodes]

    def touches(self, network: Network, senders: Ints, receivers: Ints) -> Bools:
        """Which of these links a link fault or a frame fault acts on."""
        chosen = self.indices(network)
        sends, receives = np.isin(senders, chosen), np.isin(receivers, chosen)
        if self.link:
            return sends & receives
        if self.kind == "partition":
            return sends ^ receives
        return sends if self.kind == "silence" else receives | (not chosen)

    def __str__(self) -> str:
        given = ((f.name, getattr(self, f.name)) for f in fields(self) if f.name not in ("kind", "epoch"))
        parts = [f"{name} {' '.join(value) if name in _WHERE else value}" for name, value in given if value]
        return self.kind + (f" ({', '.join(parts)})" if parts else "")


def _hint(word: object, choices: Any) -> str:
    close = get_close_matches(str(word), list(choices), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def _checked(key: str, value: Any) -> Any:
    if key in _WHERE:
        names = tuple(map(str, value if isinstance(value, list | tuple | set | range) else [value]))
        if key == "link" and not len(names) == len(set(names)) == 2:
            raise FieldmeshError('A link is two nodes, such as ["3", "4"].')
        return names
    if key in _RANGES:
        low, high = _RANGES[key]
        if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
            raise FieldmeshError(f"{key} must be a number from {low:g} to {high:g}, not {value!r}.")
        return value
    least = 1 if key.endswith("s") else 0
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise FieldmeshError(f"{key} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def read_schedule(path: Path, network: Network) -> list[Fault]:
    """A TOML file of [[fault]] tables, with the keys of `Fault`."""
    document = read_toml(path)
    if document.pop("version", VERSION) not in (VERSION, str(VERSION)):
        raise FieldmeshError(
            f"{path}: this release reads version {VERSION} of fault schedules. Upgrade Fieldmesh."
        )
    tables = document.pop("fault", None)
    if document or not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise FieldmeshError(
            f"{path}: each fault needs the heading [[fault]], and nothing else may be in the file."
        )
    roster = IdLookup(network.ids)

    def as_listed(names: tuple[str, ...]) -> tuple[str, ...]:
        """Ids are matched as in tables."""
        return tuple(name if (i := roster.find(name)) is None else network.ids[i] for name in names)

    faults = []
    for number, table in enumerate(tables, 1):
        try:
            fault = Fault.of(table.pop("kind", None), **table)
            faults.append(replace(fault, nodes=as_listed(fault.nodes), link=as_listed(fault.link)))
            faults[-1].indices(network)
        except FieldmeshError as error:
            raise FieldmeshError(f"{path}, fault {number}: {error}") from error
    return faults
