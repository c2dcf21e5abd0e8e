"""Designs the average task."""

from typing import Literal

import numpy as np
from pydantic import Field

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint
from fieldmesh.design.schedule import diameter
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.tasks.agreement import samples, tuning
from fieldmesh.tasks.agreement.settings import AgreementSettings, check_cost
from fieldmesh.tasks.agreement.span import span_settings
from fieldmesh.tasks.average.model import MODELS
from fieldmesh.tasks.average.params import AverageScalars
from fieldmesh_node.tasks.agreement.huber_mean import margin
from fieldmesh_node.tasks.agreement.median import DOUBLINGS

_MOST_FOR_ALL_SAMPLES = 1000  # nodes
_BRACKET_BYTES = 1200  # of bytecode and state, with which a Huber mean finds the readings on either side
_FIRMWARE = {"squared": "average", "huber": "huber_mean", "absolute": "median"}


class Settings(AgreementSettings):
    by_quantity = ("cost", "width", "tolerance")

    method: Literal["relaxed", "amm", "sync-amm-1", "sync-amm-2", "bi-admm"] = "relaxed"
    cost: Literal["squared", "huber", "absolute"] = "squared"
    width: float | None = Field(None, gt=0)


def make_blueprint(project: Project, network: Network, progress: Progress) -> Blueprint:
    settings, rows = project.task_settings(Settings), samples.past_readings(project)
    robust = settings.cost != "squared"
    check_cost(project, settings.cost, settings.width, settings.method)
    typical, spread = samples.typical_and_spread(project, rows)
    spread = spread if robust else samples.covering_spread(project, rows, spread)
    gap, shape = tuning.slowest_mode(network.adjacency)
    blueprint = Blueprint(
        firmware=_FIRMWARE[settings.cost],
        rounds=0,
        payload_bytes=0,
        names=["estimate"],
        tolerance=tuning.ACCURACY * spread,
        scalars=dict(AverageScalars(offset=typical, spread=spread, nodes=len(network))),
        arrays={"span": span_settings(spread, robust=robust)},
    )

    # Slowest of all is a slope across the network, and a ratio of small means needs the most digits.
    slope = shape + np.random.default_rng(0).normal(0, 0.3, len(shape))
    widths = np.nanmax(rows, axis=1) - np.nanmin(rows, axis=1)
    usual = rows[widths <= 2 * samples.WIDEST * spread]
    present = np.isfinite(usual).mean(axis=1)
    magnified = (spread + np.nanmax(usual, axis=1) - np.nanmin(usual, axis=1)) / present
    tried = [typical + spread * slope, *samples.hardest(usual, magnified, -present)]
    few = np.where(np.arange(len(shape)) % 3, np.nan, slope)
    if project.settings.sensor.driver or not len(rows):
        tried.append(typical + spread * few)
    extremes: list[Floats] = [typical + samples.WIDEST * spread * each for each in (slope, few)]

    gain = tuning.consensus_gain(network)
    levels = np.abs(np.nanmedian(rows, axis=1))
    largest = max(abs(typical) + 4 * spread, np.quantile(levels, 0.95, method="lower") if len(rows) else 0)
    problem = tuning.AgreementProblem(
        model=MODELS[blueprint.firmware],
        widths=2,
        samples=_as_samples(tried if len(network) <= _MOST_FOR_ALL_SAMPLES else tried[:2]),
        extremes=_as_samples(extremes),
        rho=tuning.usual_rho(network, gap),
        gain=lambda rho: spread * gain(rho),
        finest=samples.resolution(largest),
    )
    if settings.cost == "huber":
        width = settings.width or samples.usual_width(rows - np.nanmedian(rows, axis=1)[:, None], spread)
        tuning.within_width(blueprint, problem, width)
        problem.coarsest, problem.products = width * margin(len(network)), 8 + 2 * int(network.degrees.max())
        problem.extremes, problem.headroom = (), 4
        blueprint.state_bytes += _BRACKET_BYTES
    elif settings.cost == "absolute":
        _prepare_median(network, blueprint, problem, gap, settings.least_active)
    return tuning.complete(project, network, blueprint, problem, settings, settings.method, progress)


def _as_samples(rows: list[Floats]) -> list[tuning.Sample]:
    return [tuning.Sample(row[:, None]) for row in rows]


def _prepare_median(
    network: Network, blueprint: Blueprint, problem: tuning.AgreementProblem, gap: float, least_active: float
) -> None:
    """Its residuals bound the error only through the gaps that they allow between neighbours."""
    links, spread = max(1, len(network.senders)), blueprint.scalars["spread"]
    hops = max(1, diameter(network.adjacency))
    # A stage lets the tilt alone carry the values across the readings, and the network follow.
    pace = float(network.link_delivery.mean()) if len(network) > 1 else 1.0
    stage = round((20 + 2 / gap**0.5 + len(network) / 2) / pace / least_active)
    problem.rho, problem.timetable, problem.headroom = 3 / links, (DOUBLINGS + 2) * stage, 2
    problem.products = 24
    problem.gain, problem.extremes = lambda rho: spread * hops / rho, ()
    # The anchors damp best if they trail at about the frequency of the slowest swing.
    trail = min(0.1, 0.35 * pace / links**0.5)
    blueprint.scalars |= {"stage": stage, "trail": float(f"{trail:.3g}"), "leak": float(f"{0.4 / links:.3g}")}
    blueprint.facts["Cost"] = "absolute, for the median"
