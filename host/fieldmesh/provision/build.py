"""Makes a project's design, or reuses the stored one while its inputs are unchanged."""

import contextlib
import hashlib
import json
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

import fieldmesh
import fieldmesh_node
from fieldmesh.contract import Design, HostTask
from fieldmesh.contract.board_code import read_board_code
from fieldmesh.contract.lookup import task_for
from fieldmesh.contract.timing import Timing
from fieldmesh.design.schedule import slots
from fieldmesh.errors import FieldmeshError
from fieldmesh.files import drafting
from fieldmesh.progress import Progress, silent
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.project.profiles import Profile, load_profile, shipped_profiles
from fieldmesh.project.sensors import node_sensors
from fieldmesh.provision.app import app_heap_bytes, app_warnings, with_app
from fieldmesh.provision.configs import node_config
from fieldmesh.provision.limits import channel_warnings
from fieldmesh.provision.power import plan_power, power_heap_bytes, weigh_work
from fieldmesh.provision.rehearsal import rehearse
from fieldmesh.provision.sensing import sensor_code, with_time_for_sensors
from fieldmesh.provision.timing import lay_out

STATE_FOLDER = ".fieldmesh"
_INDEX_VERSION = (
    2  # version 1 is alike, but a design with such an index may be the only copy of a deployed one
)
_KEPT_DESIGNS = 8
_MOST_NODES = 0xFFFE
# The kernel, board loop and a task as bytecode, with their objects and the radio's ring. An estimate for
# a 32-bit chip: benchmarks/node_memory.py fails if it is below what that measures, or far above.
_BASE_HEAP_BYTES = 81_000
_HEAP_PER_NEIGHBOUR = 100
# So much over a profile's heap is only warned of, since a heap can often grow further. The first release
# counted a base of 46,000 bytes, and no project that it took may be refused.
_DOUBTFUL_BYTES = _BASE_HEAP_BYTES - 46_000 + 1000


class BoardLimit(FieldmeshError):
    """The task is designed, but boards cannot run it. `draft` serves only for exporting its weights."""

    def __init__(self, message: str, draft: Design | None = None) -> None:
        super().__init__(message)
        self.draft = draft


def make_design(project: Project, progress: Progress = silent) -> Design:
    """Designs from scratch, and refuses a network that cannot work."""
    task = task_for(project)
    project.task_settings(task.Settings)
    network = Network.of(project)
    if not 1 <= len(network) <= _MOST_NODES:
        raise project.problem(
            "network.nodes", f"a network has from 1 to {_MOST_NODES} nodes, not {len(network)}."
        )
    network.require_connected(project)
    names = [name or project.settings.board.profile for name in project.nodes.boards]
    profiles = {name: load_profile(name, project.folder) for name in dict.fromkeys(names)}
    sensors, code = node_sensors(project), sensor_code(project)
    app, code = with_app(project, profiles, code)
    boards = {
        name: _board_settings(project, sensors[names.index(name)] if sensors else None)
        | {"heap_bytes": profile.heap_bytes}
        for name, profile in profiles.items()
    }

    blueprint = task.plan(project, network, progress)
    source = None
    if blueprint.firmware.endswith(".py"):
        source = read_board_code(project.resolve(blueprint.firmware), blueprint.firmware)
    colours = slots(network.delivery)
    untimed = Timing(**{each.name: 0 for each in fields(Timing)})  # type: ignore[arg-type]
    design = Design(project.kind, network, blueprint, untimed, colours, names, boards, source)
    design.app, design.code = app, code
    if any(sensor != boards[name]["sensor"] for name, sensor in zip(names, sensors, strict=False)):
        design.sensors = sensors
    design.slowness = {name: profile.slowness for name, profile in profiles.items()}
    try:
        design.timing = lay_out(project, network, blueprint, int(colours.max()) + 1)
        design.timing = with_time_for_sensors(project, design)
        plan_power(project, design, task, profiles)
    except FieldmeshError as error:
        design.warnings = [*project.warnings, *blueprint.warnings]
        raise BoardLimit(str(error), design) from error
    design.warnings = [*project.warnings, *blueprint.warnings]
    design.id = design.fingerprint()
    design.heap_bytes = _check_heap(project, design, task, profiles)
    design.warnings += channel_warnings(project) + app_warnings(design)
    if source is not None or project.kind.endswith(".py"):
        design.warnings += rehearse(project, design, task)
    weigh_work(project, design, task)
    return design


def _board_settings(project: Project, sensor: dict[str, Any] | None) -> dict[str, Any]:
    settings = project.settings
    board = {"channel": settings.network.channel, "log_kb": settings.board.log_kb, "sensor": sensor}
    return board | settings.board.model_dump(include={"tx_power_dbm"}, exclude_none=True)


def spare_heap_bytes(heap_bytes: int, neighbours: int) -> int:
    """What the kernel leaves of a heap for a task's state, the config and the relay."""
    return heap_bytes - _BASE_HEAP_BYTES - _HEAP_PER_NEIGHBOUR * neighbours


def _check_heap(project: Project, design: Design, task: HostTask, profiles: dict[str, Profile]) -> int:
    network = design.network
    if not design.blueprint.firmware:
        return 0
    # Memory follows the number of neighbours, so in a large network the busiest nodes stand for all.
    nodes = np.argsort(-network.degrees, kind="stable")[:1000]
    fixed = (
        _BASE_HEAP_BYTES + design.blueprint.state_bytes + design.timing.relay_bytes + app_heap_bytes(design)
    )
    fixed += power_heap_bytes(design)
    needs = {
        int(node): fixed
        + len(node_config(design, task, int(node)))
        + _HEAP_PER_NEIGHBOUR * int(network.degrees[node])
        for node in nodes
    }
    short = sorted(node for node, need in needs.items() if need > profiles[design.profiles[node]].heap_bytes)
    over = max(need - profiles[design.profiles[node]].heap_bytes for node, need in needs.items())
    if 0 < over <= _DOUBTFUL_BYTES:
        design.warnings.append(
            f"{network.names(short)} may run out of memory: up to {over:,} bytes more heap are needed than "
            "the profile allows. Try a board with `fieldmesh selftest`, or make the task smaller."
        )
    elif short:
        profile = profiles[design.profiles[short[0]]]
        most = max(needs.values())
        roomy = next((each.name for each in shipped_profiles() if each.heap_bytes >= most), None)
        problem = project.problem(
            "board.profile",
            f"{network.names(short)} would need up to {most / 1000:.0f} kB of heap, and the profile "
            f"{profile.name} allows {profile.heap_bytes / 1000:.0f} kB. "
            f"{task.how_to_shrink(design, most - profile.heap_bytes)}, or use "
            + (f"the profile {roomy}." if roomy else "boards with more memory, in a profile of your own."),
        )
        raise BoardLimit(str(problem), design)
    return max(needs.values())


def cache_folder(project: Project) -> Path:
    return project.folder / STATE_FOLDER / "designs"


def design_for(project: Project, progress: Progress = silent) -> Design:
    """The project's design. The latest few are kept in its folder, where that can be written."""
    folder = cache_folder(project)
    index = folder / f"{_settings_digest(project)}.json"
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        entry = json.loads(index.read_bytes())
        unchanged = all(_digest(project.folder / name) == digest for name, digest in entry["inputs"].items())
        if entry["version"] == _INDEX_VERSION and unchanged and _inputs(project) <= set(entry["inputs"]):
            path = index.with_suffix(".npz")
            project.count_as_read(project.folder / name for name in entry["inputs"])
            try:
                return Design.from_bytes(path.read_bytes(), path)
            except FieldmeshError:
                project.warnings.append(f"{path} was damaged, so the design has been made again.")

    design = make_design(project, progress)
    with contextlib.suppress(FieldmeshError, OSError, ValueError):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / ".gitignore").write_text("*\n")
        names = _inputs(project) | {name for name in design.boards if (project.folder / name).is_file()}
        inputs = {name: _digest(project.folder / name) for name in sorted(names)}
        with drafting(index.with_suffix(".npz")) as draft:
            draft.write_bytes(design.to_bytes())
        with drafting(index) as draft:
            draft.write_text(json.dumps({"version": _INDEX_VERSION, "inputs": inputs}))
        dispensable = [path for path in folder.glob("*.json") if not _is_first_releases(path)]
        for old in sorted(dispensable, key=os.path.getmtime)[:-_KEPT_DESIGNS]:
            old.unlink()
            old.with_suffix(".npz").unlink()
    return design


def _is_first_releases(index: Path) -> bool:
    """That release did not set aside the designs that it deployed, so boards may run any of its own."""
    try:
        return bool(json.loads(index.read_bytes())["version"] == 1)
    except (ValueError, KeyError, TypeError):
        return False


def _inputs(project: Project) -> set[str]:
    """The files known to matter so far: a task's own become known only when it reads them."""
    files = {*project.files, *project.folder.glob("boards/*.toml")} - {project.path}
    return {os.path.relpath(path, project.folder) for path in files}


def _settings_digest(project: Project) -> str:
    """Of the settings, and of the code that turns them into a design."""
    digest = hashlib.sha256(repr(project.settings).encode())
    # All of both packages: a list of the parts that matter would fall behind as they change.
    for package in (fieldmesh, fieldmesh_node):
        for source in sorted(Path(package.__path__[0]).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
