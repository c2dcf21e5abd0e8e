"""A test's network in the emulator, some of whose nodes may be boards on cables."""

from contextlib import ExitStack, suppress

from fieldmesh.errors import FieldmeshError
from fieldmesh.runs import Run
from fieldmesh_hil.emulator.engines import open_run, recorded_emulator
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_hil.emulator.own_sensors import own_readings
from fieldmesh_hil.emulator.station import Fed
from fieldmesh_hil.plugin.backend import Backend, Setup

_MOST_TRACED = 6  # epochs whose convergence the report draws


class Emulated(Backend):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        project, design, task = setup.project, setup.design, setup.task
        inputs = task.inputs(project, design)  # with none, a node reads only what it is fed
        with suppress(FieldmeshError):  # so it does if its sensor needs a board
            inputs = inputs or own_readings(project, design)
        self._traced: set[int] = set()
        with ExitStack() as stack:
            attach = stack.enter_context(setup.rig.opened(project, design))
            self._writer = stack.enter_context(
                open_run(project, design, task, inputs, setup.path, "firmware", setup.seed)
            )
            self._emulator = recorded_emulator(self._writer, setup.seed, setup.first, self._traced, attach)
            self.reader = stack.enter_context(Run(setup.path, task))
            self._cleanup = stack.pop_all()
        self._record_fault, self._emulator.on_fault = self._emulator.on_fault, self._on_fault

    def _on_fault(self, fault: Fault, starts: bool) -> None:
        (self.active.append if starts else self.active.remove)(fault)
        self._record_fault(fault, starts)

    def run(self, epochs: int) -> range:
        span = range(self.epoch, self.epoch + epochs)
        if len(self._traced) < _MOST_TRACED:
            self._traced |= {span[0], span[-1]}
        for epoch in span:
            self._emulator.run_through(epoch)
            self._writer.commit()
        # One side of a split network may have run ahead, and an epoch that has begun cannot be fed.
        self.epoch = max(span.stop, self._emulator.epoch + 1)
        return span

    def feed(self, node: int, epoch: int, reading: Fed) -> None:
        self._emulator.stations[node].feed(epoch, reading)

    def pins(self, node: int) -> dict[int, dict[int, float]]:
        app = self._emulator.stations[node].app
        return dict(app.pins) if app else {}

    def add(self, fault: Fault) -> None:
        self._emulator.add(fault)

    def end(self, fault: Fault) -> None:
        self._emulator.end(fault)
