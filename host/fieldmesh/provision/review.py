"""Reads all of a project and gathers every problem, where other commands stop at the first."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fieldmesh.contract.board_code import read_board_code
from fieldmesh.contract.lookup import task_for
from fieldmesh.errors import FieldmeshError
from fieldmesh.project.network import Network
from fieldmesh.project.profiles import load_profile
from fieldmesh.project.project import Project, open_project_file
from fieldmesh.project.sensors import node_sensors, sensor_config
from fieldmesh.project.settings import Settings
from fieldmesh.provision.app import with_app
from fieldmesh.provision.build import make_design
from fieldmesh.provision.power import allowed_sleeps, mains_nodes
from fieldmesh.provision.sensing import sensor_code
from fieldmesh.tables.account import Account
from fieldmesh.tables.arrays import read_arrays
from fieldmesh.tables.wav import read_wav
from fieldmesh.wording import counted, listed

_NOT_TABLES = (".wav", ".npz", ".npy", ".mat")
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".gz")


@dataclass
class Review:
    accounts: list[Account] = field(default_factory=list)
    summary: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    @contextmanager
    def noting(self) -> Iterator[None]:
        try:
            yield
        except FieldmeshError as error:
            self.problems += [line for line in str(error).splitlines() if line not in self.problems]


def _nodes(project: Project) -> str:
    nodes = project.nodes
    parts = [f"{len(nodes):,} ({listed(nodes.ids)})"]
    if excluded := len(nodes.listed) - len(nodes):
        parts.append(f"{excluded:,} excluded")
    if nodes.positions is not None:
        parts.append("spread over {:.4g} by {:.4g} m".format(*np.ptp(nodes.positions, axis=0)))
    if macs := sum(mac is not None for mac in nodes.macs):
        parts.append(f"{macs:,} with a MAC address")
    return ", ".join(parts)


def _links(project: Project) -> str:
    links, network = project.links, project.settings.network
    if network.links and links.nnz:
        return f"{links.nnz:,} measured, counting each direction; median delivery {np.median(links.data):.2g}"
    if network.range_m:
        return f"{counted(links.nnz // 2, 'pair')} within {network.range_m:g} m"
    return "none" if network.links else "every node hears every other"


def _readings(project: Project) -> str:
    quantities = project.settings.sensor.quantities
    if len(quantities) > 1 and project.settings.sensor.replay:
        return f"\n{'':10}".join(f"{name}: {_readings(project.of(name))}" for name in quantities)
    readings = project.readings
    if readings is None:
        return "none to replay"
    values = readings.values
    return (
        f"{counted(len(values), 'epoch')}, {readings.times[0]} to {readings.times[-1]}; "
        f"values from {np.nanmin(values):g} to {np.nanmax(values):g}; {np.isnan(values).mean():.1%} missing"
    )


def _check_boards(project: Project, have_nodes: bool, review: Review) -> None:
    names, loaded = project.nodes.boards if have_nodes else (None,), []
    for name in dict.fromkeys(name or project.settings.board.profile for name in names):
        with review.noting():
            try:
                loaded.append(load_profile(name, project.folder))
            except FieldmeshError as error:
                raise project.problem(
                    "network.nodes" if name in names else "board.profile", str(error)
                ) from None
    if len(loaded) < len({name or project.settings.board.profile for name in names}):
        return
    with review.noting():
        if have_nodes:
            sensor_code(project)
            node_sensors(project)
        elif project.settings.sensor.driver:
            try:
                sensor_config(loaded[0], project.settings.sensor)
            except FieldmeshError as error:
                raise project.problem("sensor", str(error)) from None


def _open_task_file(project: Project, name: object) -> None:
    """Opens a file that [task] names. What its content means is for `design` to judge."""
    if not isinstance(name, str) or "*" in name:
        return
    suffix = Path(name).suffix.lower()
    if suffix == ".wav":
        rate, samples = read_wav(project.resolve(name))
        fact = f"{counted(samples.shape[1], 'channel')} of {len(samples):,} samples at {rate:,} Hz"
        project.accounts[name] = Account(name, facts=[fact])
    elif suffix in _NOT_TABLES:
        arrays = read_arrays(project.resolve(name))
        project.accounts[name] = Account(name, facts=[f"{key}: shape {a.shape}" for key, a in arrays.items()])
    elif suffix == ".py" and not project.kind.endswith(".py"):  # such as a front end
        read_board_code(project.resolve(name), name)
    elif suffix in _TABLES:
        project.table(name)


def review_project(path: str | Path) -> Review:
    """Raises only if the project file cannot be parsed at all."""
    review = Review()
    absolute, file = open_project_file(path, None)
    with review.noting():
        file.validate(Settings, file.raw)
    file.drop_faults(Settings)
    settings = file.validate(Settings, file.raw)
    project = Project(absolute, file, settings)
    with review.noting():
        project.task_settings(task_for(project).Settings)
        review.summary["Task"] = project.kind

    with review.noting():
        review.summary["Nodes"] = _nodes(project)
    have_nodes = "Nodes" in review.summary
    _check_boards(project, have_nodes, review)
    if have_nodes:
        with review.noting():
            mains_nodes(project)
    if "Task" in review.summary:
        with review.noting():
            allowed_sleeps(project, task_for(project))
    with review.noting():
        if app := with_app(project, {}, {})[0]:
            review.summary["App"] = ", ".join(app.paths)

    def without(*keys: str) -> Project:
        """Without a sound list of nodes, each other table is checked by the ids that it uses itself."""
        if have_nodes:
            return project
        network = settings.network.model_copy(update={"exclude": [], **dict.fromkeys(keys)})
        other = Project(absolute, file, settings.model_copy(update={"network": network}))
        other.accounts = project.accounts
        return other

    if have_nodes or settings.network.links:
        with review.noting():
            review.summary["Links"] = _links(without("nodes"))
            if have_nodes:
                Network.of(project).require_connected(project)
    named = [*settings.task.values()]
    if (settings.sensor.replay or "").lower().endswith(_NOT_TABLES):  # a task's own input
        named.append(settings.sensor.replay)
    else:
        with review.noting():
            review.summary["Readings"] = _readings(without("nodes", "links"))
    for value in named:
        by_quantity = list(value.values()) if isinstance(value, dict) else [value]
        for name in value if isinstance(value, list) else by_quantity:
            with review.noting():
                _open_task_file(project, name)
    warnings = []
    if project.kind.endswith(".py") and not review.problems:  # only its design says what the nodes run
        with review.noting():
            warnings = make_design(project).warnings
    review.accounts = list(project.accounts.values())
    review.warnings = list(dict.fromkeys([*project.warnings, *warnings]))
    return review
