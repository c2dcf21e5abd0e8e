"""Faults that can be put on a network, and the file that schedules them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WrapValidator,
    create_model,
)

from fieldmesh.arrays import Bools, Ints
from fieldmesh.errors import FieldmeshError
from fieldmesh.project.network import Network
from fieldmesh.project.projectfile import TomlFile
from fieldmesh.tables.ids import IdLookup
from fieldmesh.wording import suggestion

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
    "stuck": (("nodes",), ("value", "quantity")),  # at this value, or else at the first reading
    "drift": (("nodes", "value"), ("quantity",)),  # by this much more in each epoch
    "missing": (("nodes",), ("quantity",)),
    **dict.fromkeys(("duplicate", "late", "damage", "forge", "replay", "foreign"), ((), (*_WHERE, "share"))),
}
LINK_KINDS = ("loss", "cut", "partition", "deaf", "silence")
SENSOR_KINDS = ("stuck", "drift", "missing")
FRAME_KINDS = ("duplicate", "late", "damage", "forge", "replay", "foreign")
_WHEN = ("epoch", "round", "epochs", "rounds")


def _names(value: Any) -> tuple[str, ...]:
    return tuple(map(str, value if isinstance(value, list | tuple | set | range) else [value]))


def _two_ends(names: tuple[str, ...]) -> tuple[str, ...]:
    if not len(names) == len(set(names)) == 2:
        raise ValueError
    return names


def _as_written(value: Any, check: Callable[[Any], float]) -> Any:
    """A whole number stays one, since a sweep's store knows a fault by its text."""
    check(value)
    return value


def _number(low: float, high: float) -> Any:
    must_be = f"a number from {low:g} to {high:g}"
    bounds = Field(strict=True, ge=low, le=high, allow_inf_nan=False, description=must_be)
    return Annotated[float, bounds, WrapValidator(_as_written)]


def _whole(least: int) -> Any:
    return Annotated[
        int,
        Field(strict=True, ge=least, description=f"a whole number from {least} up"),
        BeforeValidator(lambda value: int(value) if isinstance(value, np.integer) else value),
    ]


_Names = Annotated[tuple[str, ...], BeforeValidator(_names)]
# The type of each key. Its description completes the sentence "it must be ...".
_TYPES = {
    "nodes": _Names,
    "link": Annotated[_Names, AfterValidator(_two_ends), Field(description='two nodes, such as ["3", "4"]')],
    "share": _number(0, 1),
    "burst": _number(1, 1e6),
    "ppm": _number(-1e4, 1e4),
    "value": _number(-1e30, 1e30),
    "quantity": Annotated[str, Field(description='the name of one, such as "humidity"')],
    "epoch": _whole(0),
    "round": _whole(0),
    "epochs": _whole(1),
    "rounds": _whole(1),
}


@cache
def _keys_model(kind: str) -> type[BaseModel]:
    """The keys that a fault of this kind may have."""
    needed, optional = KINDS[kind]
    keys: dict[str, Any] = {key: (_TYPES[key], None) for key in (*needed, *optional, *_WHEN)}
    return create_model(kind, __config__=ConfigDict(extra="forbid"), **keys)


class _BadKey(FieldmeshError):
    """Says which key is wrong, so that a schedule can give its line."""

    def __init__(self, text: str, key: str = "") -> None:
        super().__init__(text)
        self.key = key


def _checked(kind: str, keys: dict[str, Any]) -> dict[str, Any]:
    model = _keys_model(kind)
    try:
        checked = model.model_validate(keys)
    except ValidationError as error:
        key, allowed = str(error.errors()[0]["loc"][0]), model.model_fields
        if key in allowed:
            text = f"{key} must be {allowed[key].description}, not {keys[key]!r}."
        else:
            text = f"A {kind} fault has no {key}.{suggestion(key, allowed)} It takes {', '.join(allowed)}."
        raise _BadKey(text, key) from None
    return {key: getattr(checked, key) for key in keys}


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
    quantity: str | None = None  # the one of several that a sensor fault acts on; by default all

    @classmethod
    def of(cls, kind: object, /, **keys: Any) -> "Fault":
        """Checks what a user wrote. `node` may stand for `nodes`, and ids may be numbers."""
        kind = kind.strip().lower() if isinstance(kind, str) else kind
        if kind is None:
            raise FieldmeshError(f"A fault needs a kind. The kinds are {', '.join(KINDS)}.")
        if not isinstance(kind, str) or kind not in KINDS:
            raise FieldmeshError(
                f"There is no fault {kind!r}.{suggestion(str(kind), KINDS)} The kinds are {', '.join(KINDS)}."
            )
        places = [key for key in ("node", *_WHERE) if keys.get(key) is not None]
        if len(places) > 1:
            raise FieldmeshError(f"A fault takes {places[0]} or {places[1]}. Remove one, or make two faults.")
        keys = {"nodes" if key == "node" else key: value for key, value in keys.items() if value is not None}
        keys = _checked(kind, keys)
        absent = [key for key in KINDS[kind][0] if keys.get(key, ()) == ()]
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

    def check_quantity(self, quantities: Sequence[str]) -> None:
        """`quantities` are the design's, if it has several."""
        if self.quantity and self.quantity not in quantities:
            remedy = (
                f"Choose one of {', '.join(quantities)}." if quantities else "Remove it: there is only one."
            )
            raise _BadKey(f"The {self.kind} fault names the quantity {self.quantity!r}. {remedy}", "quantity")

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


def read_schedule(path: Path, network: Network, quantities: Sequence[str] | None = None) -> list[Fault]:
    """A TOML file of [[fault]] tables, with the keys of `Fault`. `quantities` are checked if given."""
    file = TomlFile(path)
    document = file.raw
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
            if quantities is not None:
                fault.check_quantity(quantities)
        except FieldmeshError as error:
            place = file.place(f"fault.{number}.{error.key if isinstance(error, _BadKey) else ''}")
            raise FieldmeshError(f"{place}, fault {number}: {error}") from error
    return faults
