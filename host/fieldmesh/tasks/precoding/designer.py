"""Designs a project's precoders, and keeps the result in the design."""

import math
import re
from dataclasses import fields

import numpy as np

from fieldmesh.arrays import Complexes
from fieldmesh.contract import Blueprint, Work
from fieldmesh.design.precoding import History, Precoding, precoders
from fieldmesh.errors import ArgumentError
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.tasks.precoding.params import PrecodingScalars
from fieldmesh.tasks.precoding.settings import Settings
from fieldmesh.tasks.precoding.sources import Scene, read_scene, read_symbols
from fieldmesh.wording import counted, listed

_OPTIONS = "method streams recovery samples seed shares exchanges step interference tolerance max_steps"
_PRODUCTS_PER_ROUND = 96  # complex ones; an estimate of what a board does before its slot
_WORRYING_GAP = 0.02
_LOUD_SYMBOLS = 1.5


def make_blueprint(project: Project, network: Network, progress: Progress) -> Blueprint:
    settings = project.task_settings(Settings)
    if project.settings.sensor.driver or project.settings.sensor.replay:
        key = "sensor.driver" if project.settings.sensor.driver else "sensor.replay"
        raise project.problem(
            key, "transmitters read symbols, not a sensor. Remove it; see `symbols` in [task]."
        )
    scene = read_scene(project, settings)
    _, users, _, antennas = scene.channels.shape
    symbols = read_symbols(project, settings, users)
    progress("Designing precoders", 0, 1)
    result = _solve(project, settings, network, scene)
    progress("Designing precoders", 1, 1)

    most_streams = int(result.precoders.any(axis=2).sum(axis=(1, 2)).max())
    per_round = max(1, _PRODUCTS_PER_ROUND // max(1, most_streams * antennas))
    loudest_sample = np.abs(result.precoders).sum(axis=(1, 3)).max() * np.abs(symbols).max()
    arrays = result.arrays() | {"channels": scene.channels, "received": result.received}
    if scene.layout:
        arrays |= {"site_positions": scene.layout.sites, "user_positions": scene.layout.users}
    return Blueprint(
        firmware=settings.front_end or "precoding",
        # Enough for the arithmetic, and for the run to tell a dead node from a lossy link.
        rounds=max(math.ceil(settings.block / per_round) + 2, 2 * network.longest_silence(1e-4)),
        payload_bytes=0,
        names=[
            f"sample {instant} antenna {antenna} {part}"
            for instant in range(settings.block)
            for antenna in range(antennas)
            for part in ("real", "imaginary")
        ],
        tolerance=1e-5 * float(loudest_sample) or 1e-9,
        self_certain=True,
        adapts=False,
        work=Work(
            begin_us=300 + 10 * settings.block * antennas,
            send_us=70,
            hear_us=50,
            step_us=200 + 45 * per_round * antennas * (most_streams + 1),
            neighbour_us=0,
            result_us=100,
        ),
        # The symbols, and the samples three times over: as an array, as records, and as the queue's copy.
        state_bytes=8 * settings.block * (users * settings.streams + 3 * antennas),
        scalars={
            **PrecodingScalars(block=settings.block, per_round=per_round),
            "method": result.method,
            "converged": result.converged,
        },
        arrays=arrays,
        facts=_facts(settings, scene, result),
        warnings=scene.warnings + _warnings(settings, scene, result, symbols),
    )


def _solve(project: Project, settings: Settings, network: Network, scene: Scene) -> Precoding:
    options = {key: getattr(settings, key) for key in _OPTIONS.split()}
    try:
        return precoders(
            scene.channels, **scene.limits, **options, graph=network.adjacency, single_precision=True
        )
    except ArgumentError as error:
        key = re.split(r"\W", str(error))[0]  # these messages start with the argument's name
        if key in scene.from_file:
            remedy = f"Mend the file, or set {key} under [task]."
            raise project.problem("task.channels", f"in {settings.channels}, {error} {remedy}") from None
        raise project.problem(f"task.{key}", str(error).removeprefix(f"{key} ")) from None


def stored(blueprint: Blueprint) -> Precoding:
    arrays = blueprint.arrays
    return Precoding(
        precoders=arrays["precoders"],
        objective=float(arrays["objective"]),
        upper_bound=float(arrays["upper_bound"]),
        converged=blueprint.scalars["converged"],
        method=blueprint.scalars["method"],
        history=History(*(arrays[f"history_{column.name}"] for column in fields(History))),
        received=arrays["received"],
        power_limit=arrays["power_limit"],
        leakage_limit=float(arrays["leakage_limit"]),
        fronthaul_limit=arrays.get("fronthaul_limit"),
        noise=arrays["noise"],
    )


def unserved_users(result: Precoding) -> str:
    users = [str(user) for user in result.unserved]
    return f"No transmitter serves user{'s' * (len(users) > 1)} {listed(users)} (counted from 0)."


def shortfall(result: Precoding) -> list[str]:
    """A sentence, unless the precoders are proven to be near the best. A solver's own stop proves nothing."""
    if result.gap <= _WORRYING_GAP:
        return []
    limited = result.fronthaul_limit is not None
    text = f"The precoders meet every limit, but may fall up to {result.gap:.0%} short of the optimum."
    if limited:
        text += " Under limited fronthaul, the bound that gives this figure may itself be out of reach."
    if result.method != "central":
        text += f' The method {result.method} may have stopped short: compare with method = "central".'
    elif not result.converged:
        text += " The method stopped short of its tolerance; if you have set max_steps, raise it."
    return [text]


def _facts(settings: Settings, scene: Scene, result: Precoding) -> dict[str, str]:
    _, users, receive, transmit = scene.channels.shape
    source = f"from {settings.channels}" if settings.channels else "generated on the hexagonal layout"
    if scene.from_file:
        source += f", with {', '.join(scene.from_file)}"
    served = np.delete(result.sinr, result.unserved)
    links = counted(int(result.serving.sum()), "link")
    facts = {
        "Channels": f"{counted(users, 'user')}, {transmit} transmit and {receive} receive antennas; {source}",
        "Objective": f"{result.objective:.5g} by the method {result.method}, "
        f"within {max(result.gap, 1e-6) * 100:.2g}% of the optimum",
        "Serving": f"{links} to {len(served)} of {counted(users, 'user')}",
        "Limits": f"leakage up to {result.leakage.max() / result.leakage_limit:.1%} of its limit, "
        f"power {result.power.sum() / (result.power_limit.sum() or 1):.1%} of all budgets",
        "Survives the death of": "any: the other transmitters carry on",
    }
    if result.fronthaul_limit is not None:
        facts["Limits"] += f", fronthaul up to {(result.fronthaul / result.fronthaul_limit).max():.1%}"
    if len(served) and np.isfinite(served).all():
        facts["SINR"] = (
            f"{10 * np.log10(served.min()):.1f} to {10 * np.log10(served.max()):.1f} dB among those served; "
            f"{result.rate.sum():.3g} bit/s/Hz in all"
        )
    return facts


def _alpha_costs_users(scene: Scene, result: Precoding) -> bool:
    if not scene.limits.get("alpha"):
        return False
    limits = scene.limits.copy()
    limits["alpha"] = 0.0
    free = precoders(scene.channels, **limits, streams=result.precoders.shape[-1])
    return len(free.unserved) < len(result.unserved)


def _warnings(settings: Settings, scene: Scene, result: Precoding, symbols: Complexes) -> list[str]:
    warnings = []
    if len(result.unserved):
        remedy = " With alpha = 0, more are served." if _alpha_costs_users(scene, result) else ""
        warnings.append(f"{unserved_users(result)} The design seeks the most signal in all.{remedy}")
    warnings += shortfall(result)
    if not result.noise.any():
        warnings.append(
            "No noise is given, so SINR and rates count interference alone. Set noise under [task]."
        )
    loudest = float((np.abs(symbols) ** 2).mean(axis=0).max())
    if loudest > _LOUD_SYMBOLS:
        warnings.append(
            f"A stream in {settings.symbols} has a mean power of {loudest:.3g}, and the limits hold for 1. "
            "Scale the symbols down."
        )
    return warnings
