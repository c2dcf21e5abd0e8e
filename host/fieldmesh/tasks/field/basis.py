"""The basis that a project asks for, and which of its nodes sense, with how much noise."""

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.design import bases
from fieldmesh.design.placement import choose_sensors
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.project.sensors import may_measure
from fieldmesh.tasks.field.settings import Settings
from fieldmesh.wording import suggestion

_NAMES = ("auto", "constant", "plane", "quadratic", "fourier", "graph", "learned")
_ID_COLUMN = ("id", "node", "mote", "name")
_DEFAULT_RANK = 3


def is_automatic(settings: Settings) -> bool:
    return (settings.basis or "").lower() == "auto"


def basis_for(
    project: Project, network: Network, settings: Settings, warnings: list[str], history: Floats | None = None
) -> tuple[str, Floats]:
    """The name of a basis other than auto, and its orthonormal columns."""
    name = settings.basis or ("constant" if network.positions is None else "plane")
    if name.lower() not in _NAMES:
        return name, bases.orthonormal(_from_table(project, network, name))
    name = name.lower()
    if name in ("plane", "quadratic", "fourier") and network.positions is None:
        raise project.problem(
            "task.basis",
            f"a {name} basis needs positions. Add x and y to the node table, or choose auto.",
        )
    if name == "learned" and history is None:
        raise project.problem(
            "task.basis",
            "a learned basis needs past readings. Name them in [sensor] replay, or a run in learn_from.",
        )
    if settings.rank and name in ("constant", "plane", "quadratic"):
        warnings.append(f"rank has no effect on a {name} basis.")
    rank = settings.rank or min(_DEFAULT_RANK, len(network))
    try:
        if name == "learned":
            learned = bases.learned(history, rank, network.adjacency, network.positions)
            if learned.borrowed:
                warnings.append(
                    f"No history to learn from for {network.names(learned.borrowed)}. Their part of "
                    "the basis is interpolated from neighbours; if that is too rough, add history or "
                    "exclude them."
                )
            columns = learned.basis
        else:
            columns = {
                "constant": lambda: bases.constant(len(network)),
                "plane": lambda: bases.plane(network.positions),
                "quadratic": lambda: bases.quadratic(network.positions),
                "fourier": lambda: bases.fourier(network.positions, rank),
                "graph": lambda: bases.graph(network.adjacency, rank),
            }[name]()
    except FieldmeshError as error:
        raise project.problem("task.basis", str(error)) from error
    return name, bases.orthonormal(columns)


def _from_table(project: Project, network: Network, name: str) -> Floats:
    if "." not in name:
        hint = suggestion(name, _NAMES)
        raise project.problem(
            "task.basis", f"there is no basis {name!r}.{hint} Choose {', '.join(_NAMES)}, or name a table."
        )
    table = project.table(name)
    key = table.find(_ID_COLUMN) or 0
    nodes = project.node_indices(table, key)
    labels = {key, *map(table.find, _ID_COLUMN)}
    vectors = [column for column in table.content() if column not in labels]
    if not vectors:
        raise project.problem(
            "task.basis", f"{name} needs a column of node ids and one column per basis vector."
        )
    basis = np.full((len(network), len(vectors)), np.nan)
    basis[nodes[nodes >= 0]] = np.column_stack([table.numbers(column) for column in vectors])[nodes >= 0]
    rows = np.bincount(nodes[nodes >= 0], minlength=len(network))
    faulty = np.flatnonzero(np.isnan(basis).any(axis=1) | (rows != 1))
    if len(faulty):
        raise project.problem("task.basis", f"{name} needs exactly one full row for {network.names(faulty)}.")
    return basis


def sensing_nodes(project: Project, network: Network, settings: Settings, basis: Floats) -> Bools:
    """Those that the node table's `sensor` column allows and that have readings, or the best few of them."""
    column = project.nodes.numbers("sensor")
    sensing = np.ones(len(network), bool) if column is None else column != 0
    sensing &= may_measure(project)
    if project.readings is not None and not project.settings.sensor.driver:
        sensing &= np.isfinite(project.readings.values).any(axis=0)
    rank = basis.shape[1]
    if settings.sensors:
        if not rank <= settings.sensors <= sensing.sum():
            raise project.problem(
                "task.sensors",
                f"sensors must be from the basis's rank, {rank}, to the {sensing.sum()} available.",
            )
        sensing = np.isin(np.arange(len(network)), choose_sensors(basis, settings.sensors, sensing))
    if not sensing.any() or np.linalg.matrix_rank(basis[sensing], 1e-7) < rank:
        raise project.problem(
            "task.basis",
            f"the {sensing.sum()} nodes with readings cannot fix a field of rank {rank}. "
            "Give more nodes a sensor, or choose a smaller basis.",
        )
    return sensing


def relative_noise(project: Project, network: Network) -> Floats:
    """The node table's `noise` column over its median. A blank counts as the median."""
    noise = project.nodes.numbers("noise")
    if noise is None or np.isnan(noise).all():
        return np.ones(len(network))
    if (noise <= 0).any():
        raise project.problem(
            "network.nodes",
            f"the noise of {network.names(np.flatnonzero(noise <= 0))} must be above 0, or blank.",
        )
    return np.nan_to_num(noise / np.nanmedian(noise), nan=1.0)
