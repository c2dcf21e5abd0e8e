"""Runs a design on either engine and writes the run."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from fieldmesh.contract import Design, HostTask, Inputs
from fieldmesh.contract.lookup import task_for
from fieldmesh.contract.model import Trial
from fieldmesh.errors import FieldmeshError
from fieldmesh.progress import Progress, silent
from fieldmesh.project import Project
from fieldmesh.provision.configs import require_firmware
from fieldmesh.runs import RunWriter
from fieldmesh.runs.schema import Row
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_hil.emulator.firmware_engine import Emulator
from fieldmesh_hil.emulator.generated import generated_readings
from fieldmesh_hil.emulator.own_sensors import own_readings
from fieldmesh_node import frame, record

_TRACED_ROUNDS = 60  # per traced epoch
_TRACED_VALUES = 500_000  # per traced epoch
_PROGRESS_ROUNDS = 25


def replayed(project: Project, design: Design, task: HostTask) -> Inputs:
    inputs = (
        task.inputs(project, design) or own_readings(project, design) or generated_readings(project, design)
    )
    if inputs is None:
        raise project.problem(
            "sensor.replay", "there are no readings to emulate. Name a table of them here, or a driver."
        )
    return inputs


def emulate(
    project: Project,
    design: Design,
    out: Path,
    *,
    engine: str = "firmware",
    seed: int = 0,
    first: int = 0,
    epochs: int | None = None,
    faults: Sequence[Fault] = (),
    overwrite: bool = False,
    progress: Progress = silent,
    prepare: Callable[[Emulator], None] | None = None,
    inputs: Inputs | None = None,
    collect_at: int | None = None,
) -> None:
    """Emulates `epochs` from row `first`: by default to the last row, and past it from the top again.

    `prepare` sees the emulator before it starts. `inputs` are those of `replayed`, if the caller has them
    already. An interruption leaves the epochs done so far. With `collect_at`, a node's index, the run holds
    only what reaches that node's cable.
    """
    task = task_for(project)
    inputs = inputs or replayed(project, design, task)
    rows = len(inputs.values)
    if not 0 <= first < rows:
        raise FieldmeshError(f"--first {first}: the readings have rows 0 to {rows - 1}. Choose one of those.")
    span = range(first, rows if epochs is None else first + epochs)
    if engine == "model" and (faults or prepare or collect_at is not None):
        raise FieldmeshError(
            "The engine model has no frames, clocks, cables or faults. Use --engine firmware."
        )
    if engine != "model":
        require_firmware(design)
    model = task.model(design) if engine == "model" else None
    with open_run(project, design, task, inputs, out, engine, seed, overwrite, collect_at) as writer:
        if model is not None:
            timing = design.timing
            _run_model(
                Trial(design.network, model, timing.window, timing.reach, seed),
                inputs,
                span,
                writer,
                progress,
            )
            return
        traced = _traced(span) if collect_at is None else set()
        emulator = recorded_emulator(writer, seed, first, traced, prepare, span, progress)
        emulator.collected = collect_at
        for fault in faults:
            emulator.add(fault)
        for epoch in span:
            emulator.run_through(epoch)
            writer.commit()
        emulator.run_until_delivered(span[-1])


def open_run(
    project: Project,
    design: Design,
    task: HostTask,
    inputs: Inputs | None,
    path: Path,
    engine: str,
    seed: int,
    overwrite: bool = False,
    collect_at: int | None = None,
) -> RunWriter:
    about = {"source": engine, "seed": seed, "project": project.folder.resolve().name}
    if collect_at is not None:
        about["collect_at"] = design.network.ids[collect_at]
    if inputs is not None and inputs.generated:
        about["readings"] = "generated"
    return RunWriter(path, design, task, about, inputs, overwrite=overwrite, project=project)


def recorded_emulator(
    writer: RunWriter,
    seed: int,
    first: int,
    traced: set[int],
    prepare: Callable[[Emulator], None] | None,
    span: range | None = None,
    progress: Progress = silent,
) -> Emulator:
    """An emulator of the writer's design, ready to start at epoch `first`, that records into the run."""
    emulator = Emulator(writer.design, writer.task, writer.inputs, seed, first)
    Recorder(emulator, writer, traced, span, progress)
    if prepare:
        prepare(emulator)
    return emulator


def _traced(span: range) -> set[int]:
    """The epochs whose every few rounds are kept: a cold start, a middling one and the last."""
    return {span[0], span[len(span) // 2], span[-1]}


def _traced_rounds(design: Design) -> set[int]:
    values = len(design.network) * len(design.blueprint.names)
    count = max(2, min(_TRACED_ROUNDS, _TRACED_VALUES // values))
    # An epoch may end anywhere below its ceiling, so then the first rounds are traced more densely.
    places = np.linspace(0, 1, count) ** (2 if design.timing.tail_rounds else 1)
    return set((1 + places * (design.timing.rounds - 2)).round().astype(int).tolist())


class Recorder:
    """Writes what happens in an emulator into a run. With `span`, records of other epochs are left out."""

    def __init__(
        self,
        emulator: Emulator,
        writer: RunWriter,
        traced: set[int],
        span: range | None = None,
        progress: Progress = silent,
    ) -> None:
        self._emulator, self._writer, self._traced, self._span = emulator, writer, traced, span
        self._progress = progress
        emulator.on_record, emulator.on_fault, emulator.on_epoch = self._record, self._fault, self._epoch

    def _record(self, data: bytes) -> None:
        if self._span is None or int.from_bytes(data[4:8], "little") in self._span:
            self._writer.add(data)

    def _fault(self, fault: Fault, starts: bool) -> None:
        beyond = self._span is not None and self._emulator.epoch > self._span.stop
        if (starts or fault.kind != "reboot") and not beyond:
            nodes = replace(fault, link=()).indices(self._emulator.design.network)
            node = nodes[0] if len(nodes) == 1 else None
            text = str(fault) if starts else f"end of {fault}"
            self._writer.event(max(self._emulator.epoch, 0), node, "fault", text)

    def _epoch(self, epoch: int) -> None:
        emulator, timing = self._emulator, self._emulator.design.timing
        if self._span is not None:
            for round in range(0, timing.rounds, _PROGRESS_ROUNDS):
                done = epoch - self._span.start + round / timing.rounds
                emulator.at(emulator.now + round * timing.round_us, partial(self._tell, epoch, done))
        if epoch in self._traced:
            for round in _traced_rounds(emulator.design):
                # Late in the next round, when every node has stepped.
                time = emulator.time_of(round + 1) - timing.slot_us(0) - timing.slot_width_us // 2
                emulator.at(time, partial(self._trace, epoch, round))

    def _tell(self, epoch: int, done: float) -> None:
        if self._span is not None and self._emulator.epoch == epoch < self._span.stop:
            self._progress("Emulating", done, len(self._span))

    def _trace(self, epoch: int, round: int) -> None:
        stations = self._emulator.stations
        if all(station.node is None or station.node.is_past(epoch) for station in stations):
            return
        values = np.full((len(stations), self._emulator.design.blueprint.result_size), np.nan)
        for station in stations:
            station.catch_up()
            node = station.node
            if node is not None and node.working and node.epoch == epoch:
                values[station.index] = node.task.result()
        self._writer.trace(epoch, round, values)


def _run_model(trial: Trial, inputs: Inputs, span: range, writer: RunWriter, progress: Progress) -> None:
    design = writer.design
    rounds, trial.ends_early = design.timing.rounds, bool(design.timing.tail_rounds)
    for done, epoch in enumerate(span):
        readings = inputs.row(epoch).astype(np.float32)
        traced = _traced_rounds(design) if epoch in _traced(span) else ()
        trial.begin(epoch, readings.astype(float))
        for round in range(rounds):
            if trial.ends_early and trial.settled_round.all():
                break
            if round in traced:
                writer.trace(epoch, round, trial.model.result())
            if not round % _PROGRESS_ROUNDS:
                progress("Emulating", done + round / rounds, len(span))
            trial.step()
        writer.open_epoch(epoch)
        writer.add_rows(_model_records(design, trial, epoch, readings))
        writer.commit()


def _model_records(design: Design, trial: Trial, epoch: int, readings: np.ndarray) -> list[Row]:
    """The records that kernels would have logged, but unsplit. Staleness is the radio's own, not measured."""
    network, rounds = design.network, trial.round
    results, status = trial.model.result().astype("<f4"), trial.status().tolist()
    counts = np.zeros((len(network), record.HEARD))
    counts[:, record.SENT] = rounds
    size = frame.HEADER_SIZE + design.blueprint.payload_bytes + frame.TAG_SIZE
    counts[:, record.AIRTIME_MS] = round(rounds * frame.airtime_us(size) / 1000)
    staleness = np.bincount(network.receivers, network.link_staleness, len(network))
    counts[:, record.STALENESS] = 16 * staleness / np.maximum(network.degrees, 1)
    counters, heard = np.minimum(counts, 0xFFFF).astype("<u2"), trial.heard.astype("<u2")
    wide = record.TOO_WIDE if readings.shape[1] > record.MAX_VALUES else record.PRESENT
    states = np.where(np.isnan(readings).all(axis=1), record.ABSENT, wide).tolist()
    rows: list[Row] = []
    for node, settled_round in enumerate(trial.settled_round.tolist()):
        reading = readings[node].astype("<f4").tobytes() if states[node] == record.PRESENT else b""
        health = counters[node].tobytes() + heard[network.links_of(node)].tobytes()
        rows += [
            (epoch, record.READING, node, 0, states[node], 0, 0, reading),
            (epoch, record.RESULT, node, 0, status[node], 0, settled_round, results[node].tobytes()),
            (epoch, record.HEALTH, node, 0, 0, 0, rounds, health),
        ]
    return rows
