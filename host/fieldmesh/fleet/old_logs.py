"""What a deploy owes to the readings in a board's log, which nobody may have collected."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from threading import Lock

from fieldmesh.contract import Design
from fieldmesh.fleet.collected import task_and_inputs
from fieldmesh.fleet.install import INSTALLER
from fieldmesh.fleet.session import HOME, Session
from fieldmesh.project import Project
from fieldmesh.provision.build import STATE_FOLDER
from fieldmesh.provision.deployed import kept_design
from fieldmesh.runs import RunWriter
from fieldmesh.wording import command_line, counted
from fieldmesh_node import record


class OldLogs:
    """`tell` gets each warning before its board is changed. Boards may be dealt with in parallel."""

    def __init__(self, project: Project, tell: Callable[[str], None]) -> None:
        self._project, self._tell = project, tell
        self._saved: dict[str, Path] = {}  # by design
        self._lock = Lock()

    def point_to(self, session: Session, design: Design) -> None:
        """For a log that stays: says how to fetch what a new design is about to push out of it."""
        old = session.identity.release.get("design")
        if old not in (None, design.id):
            for design_id, readings in _readings(session).items():
                if design_id != design.id:
                    fetch = command_line(
                        "collect", self._project.folder, "--port", session.port, "--design", design_id,
                        "--out", f"earlier-{design_id[:6]}.run", "--append",
                    )  # fmt: skip
                    self._tell(
                        f"{session.port}: its log holds {counted(readings, 'reading')} of design "
                        f"{design_id}, which new ones will push out. Unless they have been collected, run: "
                        f"{fetch}"
                    )

    def save(self, session: Session) -> None:
        """For a log that is about to be cleared: copies it into a run. Raises if that cannot be written."""
        held = _readings(session)
        designs = {design_id: kept_design(self._project, design_id) for design_id in held}
        lines = _lines(session) if any(designs.values()) else []
        for design_id, design in designs.items():
            what = f"{session.port}: its log is cleared, with {counted(held[design_id], 'reading')}"
            if design is None:
                self._tell(f"{what} of design {design_id}, which this project does not hold.")
                continue
            with self._lock:
                path = self._write(design, [data for of, data in lines if of == design_id])
            self._tell(f"{what}. They are kept in {path}.")

    def _write(self, design: Design, records: list[bytes]) -> Path:
        folder = self._project.folder / STATE_FOLDER / "cleared"
        if design.id not in self._saved:
            number = next(number for number in count(1) if not any(folder.glob(f"{number:05}-*.run")))
            self._saved[design.id] = folder / f"{number:05}-{design.id}.run"
        path, (task, inputs) = self._saved[design.id], task_and_inputs(self._project, design)
        about = {"source": "boards"}
        with RunWriter(path, design, task, about, inputs, append=True, durable=True) as writer:
            for data in records:
                with suppress(ValueError):
                    writer.add(data, "")
        return path


def _folder(session: Session) -> str:
    return f"{HOME}/{session.identity.release.get('history')}/log"


def _readings(session: Session) -> Mapping[str, int]:
    """How many the log holds, by design."""
    if "history" not in session.identity.release:
        return {}
    session.repl.load(INSTALLER)
    found = session.repl.call("logged_designs", _folder(session), timeout_s=120)
    return {design: readings for design, readings in found.items() if readings}


def _lines(session: Session) -> list[tuple[str, bytes]]:
    folder, found = _folder(session), []
    for name in session.repl.call("names", folder):
        text = session.read(f"{folder}/{name}").decode("ascii", "replace")
        found += [entry for line in text.split("\n") if (entry := record.from_line(line))]
    return found
