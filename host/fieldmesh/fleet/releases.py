"""Makes the release of each node: its program, its code, its config and its keys."""

from dataclasses import replace
from functools import cached_property

from fieldmesh.contract import Design
from fieldmesh.contract.lookup import task_for
from fieldmesh.fleet import bundle
from fieldmesh.fleet.install import Release
from fieldmesh.project import Project
from fieldmesh.project.profiles import load_profile
from fieldmesh.provision import network_key, node_config
from fieldmesh.provision.key import existing_key
from fieldmesh.provision.limits import require_board_channel
from fieldmesh.provision.signer import existing_signer
from fieldmesh_node import config
from fieldmesh_node.sensors import replay

_APP_HOST = "fieldmesh_node.board.app_host"


def _program(design: Design, node: int) -> str:
    """The module that a board runs. It imports only what that kind of board needs."""
    name = "main"
    if design.power and design.power.sleeps:
        name = "deep_sleep" if design.power_of(node)["sleep"] == "deep" else "sleep"
    elif design.power_of(node):
        name = "battery"
    return f"fieldmesh_node.board.{name}"


class Releases:
    """Makes each node's release. What can be refused without a board is refused on construction."""

    def __init__(self, project: Project, design: Design) -> None:
        require_board_channel(project)
        self._design, self._task = design, task_for(project)
        self._inputs = None
        if any(board["sensor"] is None for board in design.boards.values()):
            self._inputs = self._task.inputs(project, design)
            if self._inputs is None:
                raise project.problem(
                    "sensor",
                    "the boards would have nothing to read. Name a `driver`, or a table to `replay`.",
                )
            rows, _, width = self._inputs.values.shape
            if not rows or not 1 <= width <= 0xFFFF:
                raise project.problem(
                    "sensor.replay", f"a board cannot replay {rows} rows of {width} values."
                )
        module, *parts = bundle.task_modules(config.decode(node_config(design, self._task, 0)))
        own = {f"{module}.py": design.firmware_source} if design.firmware_source else {}
        self._sources = {}
        for modules in set(map(self._modules, range(len(design.network)))):
            self._sources[modules] = bundle.sources([module, *parts, *modules], own, design.code)
            bundle.for_board(self._sources[modules], 0)
        self._folder = project.folder
        existing_key(self._folder)
        self.signer = existing_signer(self._folder)

    @cached_property
    def key(self) -> bytes:
        """Made if there is none, which is why it is not asked for until the boards have been seen."""
        return network_key(self._folder)

    def _modules(self, node: int) -> tuple[str, ...]:
        """Those that the node's release and config name, which no import leads to."""
        sensor = self._design.board(node)["sensor"] or {"driver": "replay"}
        own = [sensor["module"]] if "module" in sensor else []
        own += [_APP_HOST, self._design.app.module] if self._design.app else []
        return _program(self._design, node), config.PAUSED, f"fieldmesh_node.sensors.{sensor['driver']}", *own

    def of(self, node: int, mpy_version: int, claim: int = 0) -> Release:
        """`claim` is when the board took its id over from another, if it did."""
        release = self.without_keys(node, mpy_version, claim)
        keys = {"key": self.key} | ({"signer": self.signer.public} if self.signer else {})
        return replace(release, data={**release.data, **keys})

    def without_keys(self, node: int, mpy_version: int, claim: int = 0) -> Release:
        """The part that may travel by radio."""
        design, board = self._design, self._design.board(node)
        data = {"config": node_config(design, self._task, node)}
        if board["sensor"] is None and self._inputs is not None:
            values = self._inputs.values[:, node]
            data["replay"] = replay.encode(len(values), values.shape[1], values.astype("<f4").tobytes())
        about = {"design": design.id, "node": design.network.ids[node], **({"claim": claim} if claim else {})}
        code = bundle.for_board(self._sources[self._modules(node)], mpy_version)
        return Release(_program(design, node), code, data, about, 1024 * board["log_kb"])


def chip_mismatch(project: Project, design: Design, node: int, chip: str) -> tuple[str, bool]:
    """What to say of a board with that chip, or ""; and whether it must not be given the node's release."""
    name = design.profiles[node]
    expected = load_profile(name, project.folder).chip
    if chip == expected:
        return "", False
    wired = bool(design.boards[name]["sensor"])
    text = f"this is an {chip}, and node {design.network.ids[node]} is designed for an {expected}."
    remedy = f'Set profile = "{chip}" under [board], or in the node table\'s column board.'
    return " ".join([text, *["The sensor's pins would be wrong."] * wired, remedy]), wired
