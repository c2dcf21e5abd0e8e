"""Where the gateway's records come from. `Cable` owns the serial ports."""

import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from pathlib import Path
from threading import Event
from typing import Protocol

from fieldmesh.contract import Design, HostTask, Inputs
from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet import Collector, Remote, link, waking
from fieldmesh.live.archive import Archive
from fieldmesh.live.notices import Notices
from fieldmesh.project import Project, load_project

STEP_S = 0.1
_RETRY_S = 2.0


class OpenArchive(Protocol):
    def __call__(
        self, design: Design, task: HostTask, inputs: Inputs | None, afresh: bool = False
    ) -> Archive: ...


class Source(Protocol):
    kind: str  # a run's `source`
    folder: Path  # of its runs

    @property
    def catching_up(self) -> bool:
        """Whether old records are coming in among the new."""

    def epoch_s(self, design: Design) -> float:
        """How long an epoch takes on this computer's clock."""

    def step(self, open_archive: OpenArchive, notices: Notices) -> None:
        """Takes about STEP_S, and adds what has come to the archive of its design."""

    def close(self) -> None: ...


class Cable:
    """Collects from the boards on these ports, whichever design they run, and waits for any that is away."""

    kind = "boards"

    def __init__(self, project: Project, design: Design | None, ports: Sequence[str]) -> None:
        self.folder = project.folder / "runs"
        self._project, self._design, self._ports = project, design, ports
        self._named = ports
        self._collector: Collector | None = None
        self._stack, self._retry_at = ExitStack(), 0.0
        self._waking: Future[list[str]] | None = None

    @property
    def remotes(self) -> dict[str, Remote]:
        """The nodes on a cable, by id. Any thread may give them commands."""
        return dict(self._collector.remotes) if self._collector else {}

    @property
    def catching_up(self) -> bool:
        return self._collector is not None and self._collector.fetching

    def epoch_s(self, design: Design) -> float:
        return design.timing.epoch_s

    def step(self, open_archive: OpenArchive, notices: Notices) -> None:
        collector = self._collector or self._attach(open_archive, notices)
        if collector is None:
            time.sleep(STEP_S)
            return
        collector.pump(STEP_S)
        for note in collector.notes:
            notices.say(note)
        collector.forget()
        if self.remotes:
            notices.mended("cable", f"Collecting through node {', '.join(self.remotes)}.")
        elif not collector.superseded:
            notices.trouble("cable", "The cable is lost. Plug the board in again, and collecting goes on.")
        if (moved := collector.superseded) and not self.remotes:
            notices.tell(f"The boards have gone on from design {collector.design.id} to {moved.design}.")
            if moved.port not in self._ports:  # it has come back under another name
                self._ports = [*self._named, moved.port]
            self.close()
            self._reload_project()

    def _awake_ports(self, notices: Notices) -> list[str]:
        """Empty until boards that sleep have had their time to wake. The gateway goes on meanwhile."""
        if self._waking is None:
            period_s, stop = waking.sleep_s(self._design) if self._design else 0.0, Event()
            pool = self._stack.enter_context(ThreadPoolExecutor(1))
            self._stack.callback(stop.set)
            self._waking = pool.submit(waking.wake_boards, self._ports, period_s, stop=stop)
        told = "cable" in notices.troubles
        if not wait([self._waking], STEP_S if told else _RETRY_S).done:
            if not told:
                notices.trouble("cable", "Waiting for a board, which may be asleep. Check its cable.")
            return []
        silent = self._waking.result()
        self.close()
        ports = [port for port in link.distinct(self._ports) if port not in silent]
        for port in silent if ports else ():
            notices.tell(f"{port} does not answer, and is not tried again until the gateway restarts.")
        return ports

    def _attach(self, open_archive: OpenArchive, notices: Notices) -> Collector | None:
        if time.monotonic() < self._retry_at or not (ports := self._awake_ports(notices)):
            return None
        try:
            collector = Collector(self._project, self._design, ports, open_archive)
        except FieldmeshError as error:
            notices.trouble("cable", f"Waiting for a board. {error}")
            self._retry_at = time.monotonic() + _RETRY_S
            return None
        self._collector = self._stack.enter_context(collector)
        for message in collector.failed.values():
            notices.tell(f"{message} That port is not tried again until the gateway restarts.")
        if "cable" not in notices.troubles:
            notices.say(f"Collecting through node {', '.join(self.remotes)}.")
        return collector

    def _reload_project(self) -> None:
        """A new design comes of an edit. One that is half done must not stop the collecting."""
        self._design = None
        with suppress(FieldmeshError):
            self._project = load_project(self._project.path)

    def close(self) -> None:
        self._collector = self._waking = None
        self._stack.close()
