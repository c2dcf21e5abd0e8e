"""Designs the separation task, and says what stands in the way of separating these mixtures."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.contract import Blueprint
from fieldmesh.design.separation import verify
from fieldmesh.design.separation.clip import levels
from fieldmesh.design.separation.scores import likely_sources, score
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.provision.facts import duration
from fieldmesh.tasks.separation import recordings
from fieldmesh.tasks.separation.clip import Clip, solutions
from fieldmesh.tasks.separation.live import Live
from fieldmesh.tasks.separation.method import (
    Job,
    SeparationMethod,
    ranges,
    round_seconds,
    sensor_warnings,
    signals_in_reach,
)
from fieldmesh.tasks.separation.pairwise import Pairwise
from fieldmesh.tasks.separation.printed import Printed
from fieldmesh.tasks.separation.schemes import Blocks, BlockScheme1, BlockScheme2
from fieldmesh.tasks.separation.settings import PAIRWISE, Settings, checked_settings
from fieldmesh_node import record

_METHODS = {"clip": Clip, "scheme1": BlockScheme1, "scheme2": BlockScheme2}
_BY_FIRMWARE = {"separation_live": Live(), "separation_pairwise": Pairwise()}
_HEARD = 0.03  # a sensor hears a source that makes up this share of its power
_ENOUGH_EARS = 3
_MOST_FOR_STANDBY = 12  # nodes up to which a scheme is tried without each; frames can name 14


def method_of(blueprint: Blueprint) -> SeparationMethod:
    return _BY_FIRMWARE.get(blueprint.firmware) or _METHODS.get(blueprint.scalars["method"], Printed)()


def make_blueprint(project: Project, network: Network) -> Blueprint:
    settings, warnings = checked_settings(project), list[str]()
    if project.settings.sensor.driver:
        return Live().design(project, network, settings)
    recording = recordings.read(project, settings, warnings)
    samples = recordings.usable(recording.mixtures)
    job = Job(project, network, settings, recording, samples, _sources(project, settings, recording, samples))
    blueprint, sound = _tried(job)
    if not sound:
        blueprint.warnings.append(_remedy(job))
    blueprint.arrays["mixtures"] = (recording.mixtures - samples.mean(axis=1, keepdims=True)).astype(
        np.float32
    )
    if recording.sources is not None:
        truth = {"truth": recording.sources.astype(np.float32), "mixing": recording.mixing}
        blueprint.arrays |= truth | {"noise": recording.noise}
    length, rate = recording.mixtures.shape[1], recording.rate_hz
    blueprint.facts = {
        "Mixtures": f"{length:,} samples" + (f" at {rate:g} Hz, {duration(length / rate)}" if rate else ""),
        "Sources": str(job.sources),
        "Method": settings.method + ("" if blueprint.firmware else ", on the engine model only"),
        **blueprint.facts,
    }
    if "Sample rate" not in blueprint.facts:
        blueprint.facts["Radio carries"] = _capacity(job, blueprint)
    linked = settings.method != "algorithm10" or (network.degrees == len(network) - 1).all()
    if settings.method in PAIRWISE and not blueprint.firmware and linked:
        sized = ", and leave samples and batch out" * bool(settings.samples or settings.batch)
        blueprint.facts["On boards"] = f"add blocks = 600 under [task]{sized}"
    blueprint.warnings[:0] = warnings
    return blueprint


def _tried(job: Job) -> tuple[Blueprint, bool]:
    """The blueprint, and whether some node will have weights that can be vouched for."""
    settings = job.settings
    method = Pairwise() if settings.pairwise_blocks else _METHODS.get(settings.method, Printed)()
    blueprint = method.make_blueprint(job)
    blueprint.scalars |= {"method": settings.method, "sources": job.sources, "rate_hz": job.recording.rate_hz}
    return blueprint, _try_out(job, method, blueprint) and method.is_steady(blueprint)


def _changes(job: Job) -> Iterator[tuple[str, Job]]:
    """What a user could change, in words and as a job, the least drastic first."""
    settings, samples = job.settings, job.samples

    def setting(key: str, value: object) -> Job:
        return replace(job, settings=settings.model_copy(update={key: value}))

    for key in ("samples", "step", "group"):
        if getattr(settings, key):
            yield f"Leave {key} out under [task]", setting(key, None)
    if settings.method == "algorithm10":
        yield 'Set method = "algorithm11" under [task]', setting("method", "algorithm11")
    if settings.method != "clip":
        job = replace(job, settings=Settings.model_validate({}))
        yield "Use the default method, without this one's keys", job
    start = "Set" if settings.method == "clip" else "Use the default method, and set"
    for sources in (job.sources + 1, job.sources - 1):
        if 2 <= sources < len(samples):
            yield f"{start} sources = {sources} under [task]", replace(job, sources=sources)
    start = "Use" if settings.method == "clip" else "Use the default method, and"
    for name, half in zip(("first", "second"), np.array_split(samples, 2, axis=1), strict=True):
        yield f"{start} only the {name} half of the recording", replace(job, samples=half)


def _remedy(job: Job) -> str:
    for words, changed in _changes(job):
        with suppress(FieldmeshError):
            if _tried(changed)[1]:
                return f"{words}: that was tried, and the weights then pass."
    return (
        "The default method was tried with a source more or fewer, and on each half of the recording, and "
        "nothing passed. That leaves the sensors: their number, places and noise."
    )


def _evident_sources(samples: Floats) -> int:
    """How many eigenvalues of the levelled covariance lie above the widest gap between them."""
    samples = recordings.centred(samples)
    scales = levels(samples)
    if np.count_nonzero(scales) < 2:
        return 1
    power = np.linalg.eigvalsh(np.cov((samples * scales[:, None])[scales > 0]))[::-1]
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
    carried = (
        blueprint.scalars["frame_samples"] * network.link_delivery.mean() / round_seconds(job, blueprint)
    )
    text = f"a sample rate of {float(f'{carried:.2g}'):g} Hz per node"
    if rate is None:
        return text
    if carried >= rate:
        return f"{text}, enough for the mixtures' {rate:g} Hz"
    return f"{text}, short of {rate:g} Hz: the nodes learn the weights, and export applies them"


def _try_out(job: Job, method: SeparationMethod, blueprint: Blueprint) -> bool:
    network, sources, warnings = job.network, job.sources, blueprint.warnings
    mixtures = recordings.centred(job.samples)
    live = ranges(mixtures) > 0
    if not live.all():
        warnings.append(f"The mixtures hold no signal for {network.names(np.flatnonzero(~live))}.")
    signals = signals_in_reach(job, blueprint)
    if not isinstance(method, Clip):  # then the host checks the weights, on all signals
        signals = np.where(signals < sources, signals, live.sum())
    warnings += sensor_warnings(job, signals)
    short = signals <= sources

    weights, determined = method.lossless(network, blueprint)
    if isinstance(method, Clip) and (~determined & ~short).any():
        solved = solutions(blueprint, blueprint.arrays["clips"].astype(float))
        cause = verify.REASONS[solved[int(np.argmax(~determined & ~short))].doubt]
        warnings.append(
            f"The mixtures do not show {sources} distinct sources to "
            f"{network.names(np.flatnonzero(~determined & ~short))}, whose results will be marked: {cause}."
        )
    mixing, noise = job.recording.mixing, job.recording.noise
    for found in method.demixers(network, blueprint, weights, determined)[:1]:
        demixer = found.weights[likely_sources(found.weights, mixtures, sources)]
        if not isinstance(method, Clip):
            _verify(blueprint, demixer, mixtures)
        if isinstance(method, Blocks) and "doubt" not in blueprint.scalars:
            blueprint.arrays["spared"] = _spared(job, method, blueprint, mixtures)
        if mixing is not None and noise is not None:
            result = score(demixer, mixing, noise)
            blueprint.facts["Expected"] = f"SIR {result.sir:.1f} dB, SINR {result.sinr:.1f} dB"
        else:
            outputs = demixer @ mixtures
            mixing = mixtures @ outputs.T / outputs.shape[1] / np.maximum(outputs.std(axis=1), 1e-300)
    if mixing is not None:
        warnings += _faint_sources(network, mixing, mixtures.var(axis=1))
    return bool(determined.any()) and "doubt" not in blueprint.scalars


def _spared(job: Job, method: Blocks, blueprint: Blueprint, mixtures: Floats) -> Ints:
    """The nodes without which the weights still pass."""
    spared = []
    for node in blueprint.spare if len(job.network) <= _MOST_FOR_STANDBY else ():
        weights, others = method.without(job.network, blueprint, node)
        demixer = method.demixers(job.network, blueprint, weights, np.ones_like(others))[0].weights
        demixer = (demixer[others] if "groups" in blueprint.arrays else demixer) * others
        if not verify.doubt(demixer[likely_sources(demixer, mixtures, job.sources)], mixtures, job.sources):
            spared.append(node)
    return np.array(spared, int)


def _verify(blueprint: Blueprint, demixer: Floats, mixtures: Floats) -> None:
    """Tells nodes that cannot check their own weights to mark them, if those will not be shown to work."""
    doubt = verify.doubt(demixer, mixtures, blueprint.scalars["sources"])
    if doubt:
        blueprint.scalars["doubt"] = record.INEXACT if doubt == verify.STALLED else record.UNDETERMINED
        blueprint.warnings.append(
            f"The weights cannot be shown to separate the sources, so results will be marked: "
            f"{verify.REASONS[doubt]}."
        )


def _faint_sources(network: Network, mixing: Floats, power: Floats) -> list[str]:
    hears = (mixing**2 > _HEARD * power[:, None]) & (power[:, None] > 0)
    return [
        f"Too few sensors hear source {number}: it makes up {_HEARD:.0%} or more of the signal at "
        + (f"only {network.names(np.flatnonzero(ears))}" if ears.any() else "no node")
        + f". Place at least {_ENOUGH_EARS} near it."
        for number, ears in enumerate(hears.T, 1)
        if ears.sum() < min(_ENOUGH_EARS, len(network))
    ]
