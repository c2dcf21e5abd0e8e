"""One total, split by each node's demand, weight and limits: the design, the central answer and the model."""

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.contract import Blueprint
from fieldmesh.design.schedule import diameter
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.project.sensors import node_drivers
from fieldmesh.tasks.agreement import tuning
from fieldmesh.tasks.agreement.model import AgreeingModel, usable
from fieldmesh.tasks.agreement.params import link_params
from fieldmesh.tasks.agreement.samples import hardest, past_readings, resolution, typical_and_spread
from fieldmesh.tasks.budget.params import SharesParams, SharesScalars, shares_scalars
from fieldmesh.tasks.budget.settings import Settings
from fieldmesh_node.tasks.agreement.budget import GROWTH, MOST_RUNS, STEADY
from fieldmesh_node.tasks.agreement.method import AGREED, UNKNOWN

NO_LIMIT = UNKNOWN  # a config is JSON, which has no infinity
_ROUNDING = 1e-9  # limits that miss the total by this share of it are taken to meet it
_LAP = 10  # rounds in which a leap of the price spreads, where all hear all and nothing is lost
_FAR = 30  # times the range of a share: the furthest demands that rounds are set aside for
_FREAK = 10  # times the total, or the usual largest demand


def demands(blueprint: Blueprint, readings: Floats) -> Floats:
    return np.where(usable(readings), readings[:, 0], blueprint.arrays["demand"])


def central(blueprint: Blueprint, readings: Floats, without: int = -1) -> Floats:
    """(N, 1): the shares at the price that clears the total, found by halving."""
    arrays, total = blueprint.arrays, shares_scalars(blueprint)["total"]
    others, demand = np.arange(len(readings)) != without, demands(blueprint, readings)

    def shares(price: float) -> Floats:
        clipped: Floats = np.clip(demand - price / arrays["weight"], arrays["low"], arrays["high"])
        return clipped

    limits = np.concatenate([arrays["low"], arrays["high"]])
    reach = abs(total) + np.abs(demand).sum() + np.abs(limits[np.abs(limits) < NO_LIMIT]).sum()
    dear = 2 * float(reach * arrays["weight"].max())
    cheap = 0.0 if shares_scalars(blueprint)["at_most"] else -dear
    for _ in range(100):
        price = (cheap + dear) / 2
        cheap, dear = (price, dear) if shares(price)[others].sum() > total else (cheap, price)
    return np.where(others, shares(dear), np.nan)[:, None]


class SharesModel(AgreeingModel):
    """`fieldmesh_node.tasks.agreement.budget` on whole arrays."""

    agreed = AGREED

    def prepare(self, readings: Floats) -> None:
        self._weight, self._low, self._high = (
            self.arrays[k].astype(self.dtype) for k in ("weight", "low", "high")
        )
        self._demand = np.where(usable(readings), readings[:, 0], self.arrays["demand"]).astype(self.dtype)
        self._held_for = self._runs = np.zeros(len(readings), int)
        self._mark = self._creep = self._stride = np.zeros(len(readings), self.dtype)

    def _leap(self, slope: Floats, room: Floats, limited: Bools) -> Floats | float:
        lap = shares_scalars(self.blueprint).get("lap")
        if not lap:
            return 0.0
        self._held_for = np.where(self.solving, (self._held_for + 1) * limited, self._held_for)
        self._stride = self._stride * (self._held_for > 0)
        phase = np.where(limited & self.solving, self._held_for % lap, -1)
        self._mark, due = np.where(phase == lap // 2, slope, self._mark), phase == 0
        if not due.any():
            return 0.0
        creep, before = slope - self._mark, self._creep * (self._held_for > lap)
        steady = (self._runs < MOST_RUNS) & (np.abs(creep - before) < STEADY * np.abs(before))
        leaps = due & (creep * room > 0) & ~self.quiet & (steady | (self._stride > 0))
        self._runs = self._runs + (leaps & (self._stride == 0))
        self._creep = np.where(due, creep, self._creep)
        self._stride = np.where(due, GROWTH * np.maximum(self._stride, 1) * leaps, self._stride)
        leap = self._stride * creep
        short = np.abs(leap) < np.abs(room)
        self._stride = self._stride * (short | ~due)
        return np.where(due, np.where(short, leap, room), 0)

    def solve(self) -> float:
        held = shares_scalars(self.blueprint)["total"] / len(self.network) + self.total_pull(1)[:, 0]
        slope = self._weight * (held - self._demand) / (1 + self._weight * self.stiffness)
        free = held - self.stiffness * slope
        share = free.clip(self._low, self._high)
        limited = (share != free) & (self.stiffness > 0)
        slope = np.where(limited, (held - share) / self.stiffness, slope)
        slope = slope + self._leap(slope, self._weight * (share - self._demand) - slope, limited)
        if shares_scalars(self.blueprint)["at_most"]:
            share = np.where(slope > 0, self._demand.clip(self._low, self._high), share)
            slope = np.minimum(slope, 0)
        self._share, self._slope = share, slope
        self.offer(slope)
        return 1.0

    def result(self) -> Floats:
        return np.column_stack([self._share, 0.0 - self._slope])


def _column(project: Project, name: str, default: Floats | float) -> Floats:
    values = project.nodes.numbers(name)
    values = np.full(len(project.nodes), np.nan) if values is None else values
    return np.where(np.isnan(values), default, values).clip(-NO_LIMIT, NO_LIMIT)


def _read_nodes(project: Project, network: Network, settings: Settings) -> dict[str, Floats]:
    low = _column(project, "min", 0.0 if settings.min is None else settings.min)
    high = _column(project, "max", NO_LIMIT if settings.max is None else settings.max)
    weight, sensor = _column(project, "weight", 1.0), project.settings.sensor
    table = project.settings.network.nodes or project.path.name

    def require(fine: Bools, text: str) -> None:
        if not fine.all():
            raise FieldmeshError(f"{table}: at {network.names(np.flatnonzero(~fine))}, {text}")

    require(weight > 0, "the weight is not above 0. Use a small one for a node that gives way easily.")
    require(low <= high, "min is above max. Mend one of them.")
    if project.nodes.numbers("demand") is None and not (sensor.replay or node_drivers(project)):
        raise project.problem(
            "task.kind",
            'a budget needs each node\'s demand. Add a column "demand" to the node table, or name readings '
            "under [sensor].",
        )
    return {
        "low": low,
        "high": high,
        "weight": weight,
        "demand": _column(project, "demand", np.clip(0, low, high)),
    }


def _shortfall(blueprint: Blueprint, without: int = -1) -> str:
    """Why the limits cannot meet the total, or "" if they can."""
    total, arrays = shares_scalars(blueprint)["total"], blueprint.arrays
    least, most = (arrays[name][np.arange(len(arrays[name])) != without].sum() for name in ("low", "high"))
    if total < least - _ROUNDING * abs(total):
        return f"the nodes' min add up to {least:g}, more than {total:g}. Raise the total, or lower some min."
    if total > most + _ROUNDING * abs(total) and not shares_scalars(blueprint)["at_most"]:
        return (
            f"the nodes' max add up to {most:g}, less than {total:g}. Lower the total, raise some max, "
            "or set at_most = true."
        )
    return ""


def node_params(network: Network, blueprint: Blueprint, node: int) -> SharesParams:
    arrays = blueprint.arrays
    return {
        **shares_scalars(blueprint),
        **link_params(network, blueprint, node),
        "demand": arrays["demand"][node],
        "weight": arrays["weight"][node],
        "low": arrays["low"][node],
        "high": arrays["high"][node],
    }


def describe(
    project: Project, network: Network, settings: Settings
) -> tuple[Blueprint, tuning.AgreementProblem]:
    if isinstance(settings.total, dict):
        raise project.problem(
            "task.total", "must be one number, unless costs names a table of several goods."
        )
    arrays, nodes = _read_nodes(project, network, settings), len(network)
    blueprint = Blueprint(
        firmware="budget",
        rounds=0,
        payload_bytes=0,
        names=["share", "price"],
        tolerance=0.0,
        scalars=dict(SharesScalars(total=settings.total, at_most=settings.at_most, nodes=nodes)),
        arrays=arrays,
        facts={"Total": f"{'at most ' * settings.at_most}{settings.total:g}"},
    )
    if shortfall := _shortfall(blueprint):
        raise project.problem("task.total", shortfall)

    gap, shape = tuning.slowest_mode(network.adjacency)
    delivery = float(network.link_delivery.mean()) if nodes > 1 else 1.0
    shares_scalars(blueprint)["lap"] = round(_LAP / (gap**0.5 * delivery))
    samples = _samples(project, blueprint, shape)
    answers = np.array([central(blueprint, sample) for sample in samples])
    sensor = project.settings.sensor
    extremes = _extremes(blueprint, shape) if sensor.replay or sensor.driver else []
    usual = float(np.sqrt(np.mean(answers**2)))
    # A quiet history must not set a tolerance that a full load could not meet.
    full = min(abs(settings.total), float(np.abs(arrays["high"]).sum())) / nodes
    usual = max(usual, full / 4 * bool(extremes)) or float(np.abs(samples).mean()) / 100 or 1.0
    usual = max(usual, min(usual * 10, float(np.median(np.abs(samples))) / 100))
    blueprint.tolerance = tuning.ACCURACY * usual
    # If all but one node are at a limit, that one bears all that the links leak, or that prices differ by.
    leak, give = len(network.senders) / 2, float((1 / arrays["weight"]).sum())
    distance = diameter(network.adjacency) / 2
    return blueprint, tuning.AgreementProblem(
        model=SharesModel,
        widths=1,
        samples=[tuning.Sample(each) for each in samples],
        extremes=[tuning.Sample(each[:, None]) for each in extremes],
        headroom=2 if extremes else 1,
        rho=tuning.usual_rho(network, gap, give / nodes),
        gain=lambda rho: max(1.0, leak, give * distance / rho) / 2,
        finest=resolution(float(np.abs(answers).max()) * nodes),  # each node's rounding adds to the total's
        can_spare=lambda node: not _shortfall(blueprint, node),
    )


def _extremes(blueprint: Blueprint, shape: Floats) -> list[Floats]:
    """Demands at the limits and beyond: at all nodes, or at just enough to use the total up, side by side."""
    low, high = blueprint.arrays["low"], blueprint.arrays["high"]
    total = shares_scalars(blueprint)["total"]
    low = np.where(low > -NO_LIMIT, low, np.minimum(high, 0) - abs(total))
    spare = max(total - low.sum(), 0.0)
    room = np.minimum(high - low, 2 * spare)
    order = np.argsort(shape)
    greedy = np.zeros(len(shape), bool)
    greedy[order] = np.cumsum(room[order]) - room[order] < spare + room.mean() / 4
    modest = np.minimum(room, spare / len(shape)) / 4
    return [low, low + 3 * room, *(low + np.where(greedy, times * room, modest) for times in (1, 2, _FAR))]


def _samples(project: Project, blueprint: Blueprint, shape: Floats) -> list[Floats]:
    """Demands that move the price furthest, or leave fewest nodes free to move it."""
    arrays, rows = blueprint.arrays, past_readings(project)
    if project.settings.sensor.driver:
        typical, spread = typical_and_spread(project, rows)
        rows = np.vstack([typical + spread * np.add.outer([2, -2], shape), rows])
    rows = rows[:: max(1, len(rows) // 100)] if len(rows) else arrays["demand"][None]
    rows = np.where(np.isnan(rows), arrays["demand"], rows)
    # A freak demand would set the step and the rounds for all others. It is left to be marked.
    sizes = np.abs(rows).max(axis=1)
    rows = rows[sizes <= _FREAK * max(np.median(sizes), abs(shares_scalars(blueprint)["total"]))]
    shares = np.array([central(blueprint, row[:, None])[:, 0] for row in rows])
    free = (shares > arrays["low"]) & (shares < arrays["high"])
    give, short = (free / arrays["weight"]).sum(axis=1), np.abs(rows - shares).sum(axis=1)
    return [row[:, None] for row in hardest(rows, -give, short, np.abs(shares @ shape))]
