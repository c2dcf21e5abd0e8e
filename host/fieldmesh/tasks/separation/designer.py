"""Designs the separation task, and says what stands in the way of separating these mixtures."""

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint
from fieldmesh.design.schedule import slots
from fieldmesh.design.separation.scores import likely_sources, score
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.provision.facts import duration
from fieldmesh.provision.timing import lay_out
from fieldmesh.tasks.separation import recordings
from fieldmesh.tasks.separation.clip import Clip
from fieldmesh.tasks.separation.method import Job, SeparationMethod, ranges
from fieldmesh.tasks.separation.printed import Printed
from fieldmesh.tasks.separation.schemes import BlockScheme1, BlockScheme2
from fieldmesh.tasks.separation.settings import Settings, checked_settings

_METHODS = {"clip": Clip, "scheme1": BlockScheme1, "scheme2": BlockScheme2}
_HEARD = 0.03  # a sensor hears a source that makes up this share of its power
_ENOUGH_EARS = 3


def method_of(blueprint: Blueprint) -> SeparationMethod:
    return _METHODS.get(blueprint.scalars["method"], Printed)()


def make_blueprint(project: Project, network: Network) -> Blueprint:
    settings, warnings = checked_settings(project), list[str]()
    recording = recordings.read(project, settings, warnings)
    samples = recordings.usable(recording.mixtures)
    job = Job(project, network, settings, recording, samples, _sources(project, settings, recording, samples))
    method = _METHODS.get(settings.method, Printed)()
    blueprint = method.make_blueprint(job)
    blueprint.scalars |= {"method": settings.method, "sources": job.sources, "rate_hz": recording.rate_hz}
    blueprint.arrays["mixtures"] = recording.mixtures.astype(np.float32)
    if recording.sources is not None:
        truth = {"truth": recording.sources.astype(np.float32), "mixing": recording.mixing}
        blueprint.arrays |= truth | {"noise": recording.noise}
    length, rate = recording.mixtures.shape[1], recording.rate_hz
    blueprint.facts = {
        "Mixtures": f"{length:,} samples" + (f" at {rate:g} Hz, {duration(length / rate)}" if rate else ""),
        "Sources": str(job.sources),
        "Method": settings.method + ("" if blueprint.firmware else ", on the engine model only"),
        **blueprint.facts,
        "Radio carries": _capacity(job, blueprint),
    }
    blueprint.warnings[:0] = warnings
    _try_out(job, method, blueprint)
    return blueprint


def _evident_sources(samples: Floats) -> int:
    """How many eigenvalues of the covariance lie above the widest gap between them."""
    power = np.linalg.eigvalsh(np.cov(samples[ranges(samples) > 0]))[::-1]
    power = np.maximum(power, 1e-9 * power[0])
    return int(np.argmax(power[:-1] / power[1:])) + 1


def _sources(project: Project, settings: Settings, recording: recordings.Recording, samples: Floats) -> int:
    live = int((ranges(samples) > 0).sum())
    if live < 2:
        raise project.problem(
            "task.mixtures", "fewer than two nodes have a signal that varies. Check the files."
        )
    sources = settings.sources or (0 if recording.sources is None else len(recording.sources))
    if not sources:
        raise project.problem(
            "task.sources",
            "is needed. Say how many sources are mixed; the strengths of the mixtures suggest "
            f"sources = {max(2, _evident_sources(samples))}.",
        )
    if sources > live:
        raise project.problem(
            "task.sources",
            f"{sources} sources cannot be told apart by {live} sensors. Use at least {sources}, "
            f"and better {sources + 2}.",
        )
    return sources


def _capacity(job: Job, blueprint: Blueprint) -> str:
    """The sample rate that a node could stream to its neighbours, if it did nothing else."""
    network, rate = job.network, job.recording.rate_hz
    round_us = lay_out(job.project, network, blueprint, int(slots(network.delivery).max()) + 1).round_us
    carried = blueprint.scalars["frame_samples"] * network.link_delivery.mean() / (round_us / 1e6)
    text = f"a sample rate of {float(f'{carried:.2g}'):g} Hz per node"
    if rate is None:
        return text
    if carried >= rate:
        return f"{text}, enough for the mixtures' {rate:g} Hz"
    return f"{text}, short of {rate:g} Hz: the nodes learn the weights, and export applies them"


def _try_out(job: Job, method: SeparationMethod, blueprint: Blueprint) -> None:
    network, sources, warnings = job.network, job.sources, blueprint.warnings
    mixtures = recordings.centred(job.samples)
    live = ranges(mixtures) > 0
    if not live.all():
        warnings.append(f"The mixtures hold no signal for {network.names(np.flatnonzero(~live))}.")
    if live.sum() < sources + 2:
        warnings.append(
            f"Too few sensors: with {live.sum()} for {sources} sources, separating them can amplify noise a "
            f"lot. Use at least {sources + 2}."
        )
    short = np.zeros(len(network), bool)
    if "groups" in blueprint.arrays:
        groups = blueprint.arrays["groups"]
        short = (live[groups] & (groups >= 0)).sum(axis=1) < sources
    if short.any():
        warnings.append(
            f"Too few sensors are within reach of {network.names(np.flatnonzero(short))} to separate "
            f"{sources} sources there. Bring more nodes within range."
        )

    weights, determined = method.lossless(network, blueprint)
    if isinstance(method, Clip) and (~determined & ~short).any():
        evident = _evident_sources(mixtures)
        remedy = f"Their strengths suggest {evident}." if evident != sources else "Try more samples."
        warnings.append(
            f"The mixtures do not show {sources} distinct sources to "
            f"{network.names(np.flatnonzero(~determined & ~short))}, whose results will be marked. A source "
            f"may be too faint, or several may be like Gaussian noise. {remedy}"
        )
    mixing, noise = job.recording.mixing, job.recording.noise
    for found in method.demixers(network, blueprint, weights, determined)[:1]:
        demixer = found.weights[likely_sources(found.weights, mixtures, sources)]
        if mixing is not None and noise is not None:
            result = score(demixer, mixing, noise)
            blueprint.facts["Expected"] = f"SIR {result.sir:.1f} dB, SINR {result.sinr:.1f} dB"
        else:
            outputs = demixer @ mixtures
            mixing = mixtures @ outputs.T / outputs.shape[1] / np.maximum(outputs.std(axis=1), 1e-300)
    if mixing is not None:
        warnings += _faint_sources(network, mixing, mixtures.var(axis=1))


def _faint_sources(network: Network, mixing: Floats, power: Floats) -> list[str]:
    hears = (mixing**2 > _HEARD * power[:, None]) & (power[:, None] > 0)
    return [
        f"Too few sensors hear source {number}: it makes up {_HEARD:.0%} or more of the signal at "
        + (f"only {network.names(np.flatnonzero(ears))}" if ears.any() else "no node")
        + f". Place at least {_ENOUGH_EARS} near it."
        for number, ears in enumerate(hears.T, 1)
        if ears.sum() < min(_ENOUGH_EARS, len(network))
    ]
