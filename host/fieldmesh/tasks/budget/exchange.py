"""The general exchange problem: shares of several goods, each node with a least-squares cost of its own."""

from collections.abc import Callable

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.tasks.agreement import tuning
from fieldmesh.tasks.agreement.model import AgreeingModel, usable
from fieldmesh.tasks.agreement.node_rows import groups, read_node_rows
from fieldmesh.tasks.agreement.params import link_params
from fieldmesh.tasks.agreement.samples import resolution
from fieldmesh.tasks.budget.params import ExchangeParams, ExchangeScalars
from fieldmesh.tasks.budget.settings import Settings
from fieldmesh_node.tasks.agreement.method import AGREED

_SINGULAR = 1e-10  # an eigenvalue this small beside the largest is none
_ALIKE = 4  # goods whose natural units are within this factor are counted as they are


def _demands(arrays: dict[str, Floats], readings: Floats) -> Floats:
    if readings.shape != arrays["demand"].shape:
        return arrays["demand"]
    return np.where(usable(readings)[:, None], readings, arrays["demand"])


def _units(blueprint: Blueprint) -> Floats:
    return np.asarray(blueprint.arrays.get("units", np.ones(len(blueprint.arrays["total"]))))


def _balanced(matrices: Floats) -> tuple[Floats, Floats]:
    """Positive semidefinite matrices scaled to a diagonal of ones, and the factors taken out."""
    lengths = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    lengths = np.where(lengths > 0, lengths, 1.0)
    return matrices / lengths[..., None] / lengths[..., None, :], lengths


def _inverse(matrices: Floats) -> Floats:
    balanced, lengths = _balanced(matrices)
    return np.asarray(np.linalg.inv(balanced) / lengths[..., None] / lengths[..., None, :])


def central(blueprint: Blueprint, readings: Floats, without: int = -1) -> Floats:
    """(N, goods)."""
    arrays, others = blueprint.arrays, np.arange(len(readings)) != without
    demand, give = _demands(arrays, readings), _inverse(arrays["curvature"])
    prices = _inverse(give[others].sum(axis=0)) @ (demand[others].sum(axis=0) - arrays["total"])
    return np.where(others[:, None], demand - give @ prices, np.nan)


def response(curvature: Floats, stiffness: Floats | float) -> Floats:
    """From what a node holds beyond its demand to the slope of its cost; for one node or for all."""
    stiffened = np.eye(curvature.shape[-1]) + np.asarray(stiffness)[..., None, None] * curvature
    return np.linalg.solve(stiffened, curvature)


class ExchangeModel(AgreeingModel):
    """`fieldmesh_node.tasks.agreement.exchange` on whole arrays."""

    agreed = AGREED

    def prepare(self, readings: Floats) -> None:
        self._units = _units(self.blueprint)
        self._demand = (_demands(self.arrays, readings) / self._units).astype(self.dtype)
        self._part = (self.arrays["total"] / self._units / len(self.network)).astype(self.dtype)
        curvature = self.arrays["curvature"] * np.outer(self._units, self._units)
        self._response = response(curvature, self.stiffness).astype(self.dtype)

    def solve(self) -> float:
        self._held = self._part + self.total_pull(len(self._part))
        self._slopes = (self._response @ (self._held - self._demand)[:, :, None])[:, :, 0]
        self.offer(self._slopes)
        return 1.0

    def result(self) -> Floats:
        shares = self._held - self.stiffness[:, None] * self._slopes
        return np.hstack([self._units * shares, -self._slopes / self._units])


def _totals(project: Project, settings: Settings, goods: list[str]) -> Floats:
    if not isinstance(settings.total, dict):
        return np.full(len(goods), settings.total)
    if set(settings.total) != set(goods):
        raise project.problem(
            "task.total", f"must name exactly the goods of {settings.costs}: {', '.join(goods)}."
        )
    return np.array([settings.total[good] for good in goods])


def _refuse_what_is_for_one_good(project: Project, settings: Settings) -> None:
    sensor = project.settings.sensor
    keys = {f"task.{name}": getattr(settings, name) is not None for name in ("min", "max")}
    keys |= {
        "task.at_most": settings.at_most,
        "sensor.replay": bool(sensor.replay),
        "sensor.driver": bool(sensor.driver),
    }
    for key in (key for key, given in keys.items() if given):
        raise project.problem(key, "is for a budget of one good. Remove it, or remove costs.")
    for name in ("min", "max", "weight", "demand"):
        if project.nodes.numbers(name) is not None:
            raise project.problem(
                "task.costs",
                f'the node table\'s column "{name}" is for a budget of one good. Remove one of them.',
            )


def node_params(network: Network, blueprint: Blueprint, node: int) -> ExchangeParams:
    arrays, links = blueprint.arrays, link_params(network, blueprint, node)
    units = _units(blueprint)
    return {
        "nodes": len(network),
        **links,
        "demand": arrays["demand"][node],
        "total": arrays["total"],
        "units": units,
        "response": response(
            arrays["curvature"][node] * np.outer(units, units), links["rho"] * network.degrees[node]
        ),
    }


def describe(
    project: Project, network: Network, settings: Settings
) -> tuple[Blueprint, tuning.AgreementProblem]:
    assert settings.costs
    _refuse_what_is_for_one_good(project, settings)
    rows = read_node_rows(project, settings.costs, None)
    goods, size = rows.names, len(rows.names)
    if not goods or rows.batch_names:
        raise FieldmeshError(
            f"{settings.costs}: needs the columns node and target, one for each good, and no other."
        )
    curvature, force = np.zeros((len(network), size, size)), np.zeros((len(network), size, 1))
    for members in groups(rows.nodes):
        own, node = rows.features[members], rows.nodes[members[0]]
        curvature[node], force[node, :, 0] = own.T @ own, own.T @ rows.targets[members]
    values = np.linalg.eigvalsh(_balanced(curvature)[0])
    if (flat := values[:, 0] <= _SINGULAR * values[:, -1]).any():
        raise FieldmeshError(
            f"{settings.costs}: the rows of {network.names(np.flatnonzero(flat))} leave some mix of goods "
            f"free of cost. Give each node {size} or more independent rows."
        )
    give = _inverse(curvature)
    demand, total = (give @ force)[:, :, 0], _totals(project, settings, goods)
    units = np.median(1 / _balanced(curvature)[1], axis=0).astype(np.float32).astype(float)
    units = units if units.max() > _ALIKE * units.min() else np.ones(size)
    blueprint = Blueprint(
        firmware="exchange",
        rounds=0,
        payload_bytes=0,
        names=[*(f"share {good}" for good in goods), *(f"price {good}" for good in goods)],
        tolerance=0.0,
        state_bytes=48 * size,
        scalars=dict(ExchangeScalars(nodes=len(network))),
        arrays={"curvature": curvature, "demand": demand, "total": total, "units": units},
        facts={"Total": ", ".join(f"{good} {amount:g}" for good, amount in zip(goods, total, strict=True))},
    )
    answer = central(blueprint, demand)
    usual = np.maximum(np.sqrt(np.mean(answer**2, axis=0)), np.median(np.abs(demand), axis=0) / 100)
    usual = np.maximum(usual, units * (usual / units).max() / 100) if usual.any() else units
    # The tolerance is that of the good with the largest shares. By default the others' are in proportion.
    blueprint.tolerance = tuning.ACCURACY * float(usual.max())
    strictness = blueprint.arrays["strictness"] = np.ones(size) if settings.tolerance else usual.max() / usual

    def judge(sample: tuning.Sample) -> Callable[[Floats], float]:
        wanted = central(blueprint, sample.readings)
        return lambda results: float(np.abs((results[:, :size] - wanted) * strictness).max())

    gives = np.linalg.eigvalsh(give.mean(axis=0) / np.outer(units, units))
    gap = tuning.slowest_mode(network.adjacency)[0]
    return blueprint, tuning.AgreementProblem(
        model=ExchangeModel,
        widths=size,
        samples=[tuning.Sample(demand)],
        rho=tuning.usual_rho(network, gap, float(np.sqrt(gives[0] * gives[-1]))),
        gain=None,
        finest=2 * resolution(float(np.abs(np.vstack([answer, demand]) * strictness).max())),
        stirred=[tuning.Sample(demand + np.random.default_rng(0).normal(0, 100 * usual, demand.shape))],
        judge=judge,
        products=size * size,
    )
