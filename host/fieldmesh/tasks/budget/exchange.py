"""The general exchange problem: shares of several goods, each node with a least-squares cost of its own."""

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

_SINGULAR = 1e-10  # an eigenvalue this small beside the largest is none


def _demands(arrays: dict[str, Floats], readings: Floats) -> Floats:
    if readings.shape != arrays["demand"].shape:
        return arrays["demand"]
    return np.where(usable(readings)[:, None], readings, arrays["demand"])


def central(blueprint: Blueprint, readings: Floats, without: int = -1) -> Floats:
    """(N, goods)."""
    arrays, others = blueprint.arrays, np.arange(len(readings)) != without
    demand, give = _demands(arrays, readings), np.linalg.inv(arrays["curvature"])
    prices = np.linalg.solve(give[others].sum(axis=0), demand[others].sum(axis=0) - arrays["total"])
    return np.where(others[:, None], demand - give @ prices, np.nan)


def response(curvature: Floats, stiffness: Floats | float) -> Floats:
    """From what a node holds beyond its demand to the slope of its cost; for one node or for all."""
    stiffened = np.eye(curvature.shape[-1]) + np.asarray(stiffness)[..., None, None] * curvature
    return np.linalg.solve(stiffened, curvature)


class ExchangeModel(AgreeingModel):
    """`fieldmesh_node.tasks.agreement.exchange` on whole arrays."""

    def prepare(self, readings: Floats) -> None:
        self._demand = _demands(self.arrays, readings).astype(self.dtype)
        self._part = (self.arrays["total"] / len(self.network)).astype(self.dtype)
        self._response = response(self.arrays["curvature"], self.stiffness).astype(self.dtype)

    def solve(self) -> float:
        self._held = self._part + self.total_pull(len(self._part))
        self._slopes = (self._response @ (self._held - self._demand)[:, :, None])[:, :, 0]
        self.offer(self._slopes)
        return 1.0

    def result(self) -> Floats:
        return np.hstack([self._held - self.stiffness[:, None] * self._slopes, -self._slopes])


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
    return {
        "nodes": len(network),
        **links,
        "demand": arrays["demand"][node],
        "total": arrays["total"],
        "response": response(arrays["curvature"][node], links["rho"] * network.degrees[node]),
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
    values = np.linalg.eigvalsh(curvature)
    if (flat := values[:, 0] <= _SINGULAR * values[:, -1]).any():
        raise FieldmeshError(
            f"{settings.costs}: the rows of {network.names(np.flatnonzero(flat))} leave some mix of goods "
            f"free of cost. Give each node {size} or more independent rows."
        )
    demand, total = np.linalg.solve(curvature, force)[:, :, 0], _totals(project, settings, goods)
    blueprint = Blueprint(
        firmware="exchange",
        rounds=0,
        payload_bytes=0,
        names=[*(f"share {good}" for good in goods), *(f"price {good}" for good in goods)],
        tolerance=0.0,
        state_bytes=48 * size,
        scalars=dict(ExchangeScalars(nodes=len(network))),
        arrays={"curvature": curvature, "demand": demand, "total": total},
        facts={"Total": ", ".join(f"{good} {amount:g}" for good, amount in zip(goods, total, strict=True))},
    )
    answer = central(blueprint, demand)
    usual = max(float(np.sqrt(np.mean(answer**2))), float(np.median(np.abs(demand))) / 100) or 1.0
    blueprint.tolerance = tuning.ACCURACY * usual
    give = np.linalg.eigvalsh(np.linalg.inv(curvature).mean(axis=0))
    gap = tuning.slowest_mode(network.adjacency)[0]
    return blueprint, tuning.AgreementProblem(
        model=ExchangeModel,
        widths=size,
        samples=[demand],
        answer=lambda readings: central(blueprint, readings),
        rho=tuning.usual_rho(network, gap, float(np.sqrt(give[0] * give[-1]))),
        gain=None,
        finest=2 * resolution(float(max(np.abs(answer).max(), np.abs(demand).max()))),
        stirred=[demand + np.random.default_rng(0).normal(0, 100 * usual, demand.shape)],
    )
