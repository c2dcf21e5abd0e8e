"""The default method on live signals: every epoch samples a new clip, a sample in each round at most."""

import math
from dataclasses import replace

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint, Epoch
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.provision.facts import duration
from fieldmesh.tasks.separation import recordings
from fieldmesh.tasks.separation.clip import Clip
from fieldmesh.tasks.separation.method import Job, round_seconds, sensor_warnings, signals_in_reach
from fieldmesh.tasks.separation.params import LiveParams
from fieldmesh.tasks.separation.settings import Settings
from fieldmesh_node import plan
from fieldmesh_node.tasks.separation import live, solver

_SAMPLES = 800
_SPARE_PASSES = 6  # for each source, beyond those that a generated clip takes
_OVERSAMPLING = 8  # at the highest rate; the samples of two boards can be a millisecond or two apart


class Live(Clip):
    def design(self, project: Project, network: Network, settings: Settings) -> Blueprint:
        warnings, recording = list[str](), None
        if settings.mixtures or settings.truth or project.settings.sensor.replay:
            recording = recordings.read(project, settings.model_copy(update={"rate_hz": None}), warnings)
        truth = None if recording is None else recording.sources
        sources = settings.sources or (0 if truth is None else len(truth))
        if not sources:
            raise project.problem("task.sources", "is needed. Say how many sources are mixed.")

        # The signals to come are unknown, so the rounds are found on generated ones, with room to spare.
        random, samples = np.random.default_rng(0), settings.samples or _SAMPLES
        made = random.normal(size=(len(network), sources)) @ random.laplace(size=(sources, samples))
        trial = settings.model_copy(update={"samples": samples, "rounds": None})
        job = Job(project, network, trial, recordings.Recording(made, None), made, sources)
        blueprint = self.make_blueprint(job)
        del blueprint.arrays["clips"]
        blueprint.firmware, blueprint.stretch = "separation_live", []
        blueprint.names.insert(-1, "samples")
        blueprint.state_bytes += samples * settings.bits // 8 + 1200
        blueprint.work = replace(blueprint.work, begin_us=2000)
        block = solver.block_size(settings.work, blueprint.scalars["width"], sources)
        blueprint.rounds += _SPARE_PASSES * sources * math.ceil(samples / block) + 2 * samples // live.AT_ONCE
        rate = self._set_rate(job, blueprint, settings)
        blueprint.scalars |= {"method": "clip", "rate_hz": rate}
        blueprint.warnings[:0] = warnings + sensor_warnings(job, signals_in_reach(job, blueprint))
        if recording is not None:
            _store(project, blueprint, recording, rate)
        return blueprint

    def _set_rate(self, job: Job, blueprint: Blueprint, settings: Settings) -> float:
        samples, solving = blueprint.scalars["samples"], blueprint.rounds
        highest = 1 / round_seconds(job, blueprint)
        stated = math.floor(10 * highest) / 10
        if settings.rate_hz and settings.rate_hz > highest:
            raise job.project.problem(
                "task.rate_hz",
                f"live samples come once in a round at most, which is {stated:g} Hz on this network. Lower "
                "rate_hz, or record faster signals and name the file under mixtures, with no driver.",
            )
        every = blueprint.scalars["every"] = math.floor(highest / (settings.rate_hz or highest) + 1e-9)
        sampling = live.FIRST_ROUND + samples * every
        blueprint.work = replace(blueprint.work, sampling_rounds=sampling)
        blueprint.rounds = settings.rounds or sampling + solving
        if blueprint.rounds <= sampling:
            raise job.project.problem("task.rounds", f"sampling alone takes {sampling} rounds. Raise rounds.")
        if blueprint.rounds > plan.MAX_ROUNDS:
            raise job.project.problem(
                "task.rate_hz",
                f"{samples} samples this far apart take more than an epoch's {plan.MAX_ROUNDS:,} rounds. "
                "Raise rate_hz, or lower samples.",
            )
        rate = 1 / (every * round_seconds(job, blueprint))
        blueprint.facts = {
            "Sources": str(job.sources),
            "Method": "clip, on live samples",
            **blueprint.facts,
            "Sample rate": f"{rate:.3g} Hz, for {duration(samples / rate)} of each epoch; the highest is "
            f"{stated:g} Hz, for signals below {highest / _OVERSAMPLING:.1g} Hz",
        }
        return rate

    def node_params(self, network: Network, blueprint: Blueprint, node: int) -> LiveParams:
        return LiveParams(**super().node_params(network, blueprint, node), every=blueprint.scalars["every"])

    def central(self, network: Network, blueprint: Blueprint, epoch: Epoch) -> Floats:
        """Unknown for a node that left instants out, since it does not log which."""
        whole = epoch.values[:, -2] == blueprint.scalars["samples"]
        central = super().central(network, blueprint, replace(epoch, values=np.delete(epoch.values, -2, 1)))
        return np.where(whole[:, None], central, np.nan)


def _store(project: Project, blueprint: Blueprint, recording: recordings.Recording, rate_hz: float) -> None:
    """Keeps what the emulator's nodes will sample: an epoch after another, as (epochs, rows, samples)."""
    samples, length = blueprint.scalars["samples"], recording.mixtures.shape[1]
    if recording.sources is not None:
        length = min(length, recording.sources.shape[1])
    stride = (recording.rate_hz or rate_hz) / rate_hz
    chosen = np.rint(np.arange(0, length - 0.5, stride)).astype(int)
    if len(chosen) < samples:
        raise project.problem(
            "task.samples",
            f"an epoch takes {samples} samples at {rate_hz:.3g} Hz, and the recording gives {len(chosen)}. "
            "Record for longer, or lower samples.",
        )
    by_epoch = chosen[: len(chosen) // samples * samples].reshape(-1, samples)
    blueprint.arrays["clips"] = recording.mixtures[:, by_epoch].swapaxes(0, 1).astype(np.float32)
    if recording.sources is not None:
        blueprint.arrays["true_clips"] = recording.sources[:, by_epoch].swapaxes(0, 1).astype(np.float32)
