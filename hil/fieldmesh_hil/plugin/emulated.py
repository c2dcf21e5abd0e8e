"""A test's network in the emulator, some of whose nodes may be boards on cables."""

from contextlib import ExitStack

from fieldmesh.runs import RunWriter
from fieldmesh_hil.emulator.engines import Recorder
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_hil.emulator.firmware_engine import Emulator
from fieldmesh_hil.emulator.station import Reading
from fieldmesh_hil.plugin.backend import Backend, GrowingRun, Setup

_MOST_TRACED = 6  # epochs whose convergence the report draws


class Emulated(Backend):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        design, task = setup.design, setup.task
        inputs = task.inputs(setup.project, design)  # with none, a node reads only what it is fed
        self._emulator = emulator = Emulator(design, task, inputs, setup.seed, setup.first)
        self._traced: set[int] = set()
        about = {"source": "firmware", "seed": setup.seed, "project": setup.project.folder.resolve().name}
        with ExitStack() as stack:
            stack.enter_context(setup.rig.opened(setup.project, design))(emulator)
            self._writer = stack.enter_context(RunWriter(setup.path, design, task, about, inputs))
            self.reader = stack.enter_context(GrowingRun(setup.path, task))
            self._cleanup = stack.pop_all()
        Recorder(emulator, self._writer, self._traced)
        self._record_fault, emulator.on_fault = emulator.on_fault, self._on_fault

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

    def feed(self, node: int, epoch: int, reading: Reading) -> None:
        self._emulator.stations[node].fed[epoch] = reading

    def add(self, fault: Fault) -> None:
        self._emulator.add(fault)

    def end(self, fault: Fault) -> None:
        self._emulator.end(fault)
