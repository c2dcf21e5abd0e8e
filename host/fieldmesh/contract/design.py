"""A design, and its stored form: an NPZ archive of arrays with one entry of JSON."""

import hashlib
import io
import json
import zipfile
import zlib
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fieldmesh.arrays import Ints
from fieldmesh.contract.app import App
from fieldmesh.contract.blueprint import Blueprint, from_stored_form, stored_form
from fieldmesh.contract.power import Power
from fieldmesh.contract.timing import Timing
from fieldmesh.contract.work import NodeCosts
from fieldmesh.errors import FieldmeshError
from fieldmesh.project.network import Network
from fieldmesh_node import frame

VERSION = 1
# What zipfile, numpy and json raise for bytes that are not what they should be.
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, KeyError, TypeError, ValueError


@dataclass(eq=False)
class Design:
    kind: str
    network: Network
    blueprint: Blueprint
    timing: Timing
    slots: Ints  # per node
    profiles: list[str]  # per node: the name of its board profile
    boards: dict[str, dict[str, Any]]  # per profile: the `board` part of a config
    firmware_source: str | None = None  # of a user's own task
    heap_bytes: int = 0  # what the hungriest node needs
    warnings: list[str] = field(default_factory=list)
    id: str = ""  # 16 hex digits, from all that reaches the nodes
    slowness: dict[str, float] = field(default_factory=dict)  # per profile; 1 for any that is absent
    sensors: list[dict[str, Any]] = field(default_factory=list)  # per node, if not as in `boards`
    code: dict[str, str] = field(
        default_factory=dict
    )  # by path on a board: the project's files that run there
    power: Power | None = None  # None if the project says nothing of it
    app: App | None = None

    def board(self, node: int) -> dict[str, Any]:
        """The `board` part of that node's config."""
        return self.boards[self.profiles[node]] | ({"sensor": self.sensors[node]} if self.sensors else {})

    @property
    def reads_batteries(self) -> bool:
        return self.power is not None and self.power.battery_pin is not None

    def power_of(self, node: int) -> dict[str, Any]:
        """The `power` of that node's config; empty if it has none."""
        return self.power.for_node(node, self.profiles[node]) if self.power else {}

    def costs(self, node: int) -> NodeCosts:
        """What that node's work takes on its chip."""
        blueprint, slowness = self.blueprint, self.slowness.get(self.profiles[node], 1.0)
        size, neighbours = (
            frame.HEADER_SIZE + blueprint.payload_bytes + frame.TAG_SIZE,
            self.network.neighbours(node),
        )
        return NodeCosts.of(blueprint.work, size, len(blueprint.names), len(neighbours), slowness)

    @cached_property
    def spare(self) -> frozenset[int]:
        return frozenset(self.blueprint.spare if self.timing.standby else ())

    @cached_property
    def parts(self) -> dict[str, "Design"]:
        """With several quantities, the design as each one's task sees it. Otherwise empty."""
        return {
            quantity: replace(
                self,
                blueprint=part,
                timing=replace(
                    self.timing, window=part.window, reach=0 if part.self_certain else self.timing.reach
                ),
            )
            for quantity, part in self.blueprint.parts.items()
        }

    def _stored_form(self) -> tuple[dict[str, Any], dict[str, Any]]:
        network, (blueprint, arrays) = self.network, stored_form(self.blueprint)
        text = {
            "version": VERSION,
            **{name: getattr(self, name) for name in _PLAIN},
            "network": {"ids": network.ids, "loss": network.loss, "burst": network.burst},
            "blueprint": blueprint,
            "timing": asdict(self.timing),
            "slowness": self.slowness,
            **({"app": asdict(self.app)} if self.app else {}),
            **{name: getattr(self, name) for name in _IF_ANY if getattr(self, name)},
            "power": self.power and asdict(self.power),
        }
        arrays["slots"] = self.slots
        if network.positions is not None:
            arrays["positions"] = network.positions
        for name in ("delivery", "adjacency"):
            matrix = getattr(network, name)
            arrays |= {f"{name}.{part}": getattr(matrix, part) for part in ("data", "indices", "indptr")}
        return text, arrays

    def fingerprint(self) -> str:
        """Leaves out wording, and rounds as a config does, so that the same project gives the same id."""
        text, arrays = self._stored_form()
        del text["id"], text["warnings"], text["heap_bytes"], text["slowness"]
        for blueprint in (text["blueprint"], *text["blueprint"].get("parts", {}).values()):
            del blueprint["facts"], blueprint["warnings"], blueprint["work"]
        del text["power"]
        if self.power_of(0):
            text["power"] = [self.power_of(node) for node in range(len(self.network))]
        digest = hashlib.sha256(json.dumps(text, sort_keys=True, default=_plain).encode())
        for name, values in sorted(arrays.items()):
            rounded = {"f": np.float32, "c": np.complex64, "i": np.int64}.get(values.dtype.kind, values.dtype)
            digest.update(name.encode() + values.astype(rounded).tobytes())
        return digest.hexdigest()[:16]

    def to_bytes(self) -> bytes:
        text, arrays = self._stored_form()
        arrays["design.json"] = np.frombuffer(json.dumps(text, default=_plain).encode(), np.uint8)
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes, source: object) -> "Design":
        """`source` names the file, for messages."""
        try:
            with np.load(io.BytesIO(data), allow_pickle=False) as archive:
                arrays = dict(archive)
            text = json.loads(arrays["design.json"].tobytes())
            if text["version"] != VERSION:
                raise FieldmeshError(
                    f"{source}: its design has format {text['version']}, and this release reads {VERSION}. "
                    "Upgrade Fieldmesh."
                )
            return cls._assemble(text, arrays)
        except _DAMAGE as error:
            raise FieldmeshError(f"{source}: the design in it is damaged. Restore it from a copy.") from error

    @classmethod
    def _assemble(cls, text: dict[str, Any], arrays: dict[str, Any]) -> "Design":
        ids = tuple(text["network"]["ids"])
        delivery, adjacency = (
            sparse.csr_array(
                tuple(arrays[f"{name}.{part}"] for part in ("data", "indices", "indptr")),
                (len(ids), len(ids)),
            )
            for name in ("delivery", "adjacency")
        )
        loss, burst = text["network"]["loss"], text["network"]["burst"]
        return cls(
            network=Network(ids, arrays.get("positions"), delivery, adjacency, loss, burst),
            blueprint=from_stored_form(text["blueprint"], arrays),
            timing=Timing(**text["timing"]),
            slots=arrays["slots"],
            slowness=text.get("slowness", {}),
            power=Power.of(text["power"]) if text.get("power") else None,
            app=App(**text["app"]) if "app" in text else None,
            **{name: text[name] for name in _PLAIN},
            **{name: text[name] for name in _IF_ANY if name in text},
        )


_PLAIN = ("id", "kind", "profiles", "boards", "firmware_source", "heap_bytes", "warnings")
_IF_ANY = ("sensors", "code")


def _plain(value: Any) -> Any:
    """Lets numpy's scalars into JSON."""
    return value.tolist()
