"""Has boards measure their own links: all on cables, or spread over a site and read through one."""

import csv
import hashlib
import itertools
import json
import os
import secrets
import shutil
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from fieldmesh.errors import ArgumentError, FieldmeshError
from fieldmesh.fleet import bundle, visit
from fieldmesh.fleet.deploy import Confirm, boot, name_boards, set_aside, spare_foreign_mains
from fieldmesh.fleet.install import Installer, Release
from fieldmesh.fleet.keying import key_refusals
from fieldmesh.fleet.link import BoardError, Link, distinct, on_each
from fieldmesh.fleet.remote import Remote
from fieldmesh.fleet.roster import Roster
from fieldmesh.fleet.session import Session, stopped_boards
from fieldmesh.progress import Progress, silent
from fieldmesh.project import Nodes, Project, load_project
from fieldmesh.project.outputs import replacing
from fieldmesh.provision import network_key
from fieldmesh.provision.key import existing_key
from fieldmesh.provision.limits import require_board_channel

DEFAULT_FRAMES = 200

_PROGRAM = "fieldmesh_node.programs.survey"
_MOST_NODES = 128  # each board holds every board's row
_WHOLE = 250


@dataclass
class Survey:
    ids: Sequence[str]  # of all nodes in the project
    boards: dict[str, str] = field(default_factory=dict)  # node ids by port
    delivery: dict[tuple[str, str], float] = field(default_factory=dict)  # by (from, to)
    warnings: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)  # by port, a message that names it

    @property
    def absent(self) -> list[str]:
        """Nodes of which it is not known what they hear."""
        measured = {receiver for _, receiver in self.delivery}
        return [name for name in self.ids if name not in measured]

    def write(self, path: Path) -> Path | None:
        """Of a project's inputs, it may replace the links. Returns where a file that it replaces is kept."""
        with replacing(path, links=True) as draft, draft.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(("from", "to", "delivery"))
            writer.writerows((*pair, f"{share:.3f}") for pair, share in self.delivery.items())
            return _keep_copy(path) if path.is_file() else None


def _keep_copy(path: Path) -> Path:
    names = (path.with_name(f"{path.name}.{number}.bak") for number in itertools.count(1))
    copy = next(name for name in names if not os.path.lexists(name))
    shutil.copy2(path, copy)
    return copy


def _nodes(project: Project, numbered: int = 0) -> Nodes:
    """The project's nodes, though the links that would name them may be still to measure."""
    network = project.settings.network
    if not network.nodes:
        if network.links and not (project.folder / network.links.partition("#")[0]).exists():
            project = load_project(project.path, {"network.links": None})
        if numbered and not (project.settings.network.links or project.settings.sensor.replay):
            return Nodes([str(n + 1) for n in range(numbered)], "the boards", network, project.problem)
    return project.nodes


def _settings(project: Project, nodes: Nodes, frames: int, senders: int | None = None) -> dict[str, Any]:
    if not 2 <= len(nodes) <= _MOST_NODES:
        raise project.problem(
            "network.nodes", f"a survey takes from 2 to {_MOST_NODES} nodes, not {len(nodes)}."
        )
    if not 10 <= frames <= 10_000:
        raise ArgumentError(f"frames is {frames}; a survey takes from 10 to 10000.")
    require_board_channel(project)
    channel = project.settings.network.channel
    name = hashlib.sha256(json.dumps(["survey", 1, nodes.ids, channel]).encode()).hexdigest()[:16]
    # Even if all hear all, probes then fill only a quarter of the air time.
    return {
        "id": name,
        "count": len(nodes),
        "channel": channel,
        "tx_power_dbm": project.settings.board.tx_power_dbm,
        "frames": frames,
        "period_ms": max(25, 6 * (senders or len(nodes))),
    }


def _measure(outcome: Survey, remotes: dict[str, Remote], name: str, far: bool, progress: Progress) -> None:
    """Waits for a row from each board on a cable and, if `far`, from all that they have heard of since."""
    ids, began = outcome.ids, time.monotonic()
    answers, failed = on_each({port: partial(remote.command, "begin") for port, remote in remotes.items()})
    outcome.failed |= failed
    for port, settings in list(answers.items()):
        if settings["id"] != name:
            outcome.failed[port] = (
                f"{port}: its survey is of other nodes or another channel. Install it again."
            )
            del answers[port]
    if not answers:
        return
    period_s = max(settings["period_ms"] for settings in answers.values()) / 1000
    window_s = period_s * max(settings["frames"] for settings in answers.values())
    # A distant board's next window may start a whole window from now, and its row must then travel.
    expected_s = 2 * window_s if far else window_s
    patience_s = expected_s + 10 + (8 * len(ids) * period_s if far else window_s)
    rows: dict[int, bytes] = {}
    own = {settings["index"] for settings in answers.values()}
    wanted = set(range(len(ids))) if far else own
    while answers and wanted - set(rows) and (spent_s := time.monotonic() - began) < patience_s:
        progress("Measuring", min(spent_s, expected_s), expected_s)
        time.sleep(0.2)
        for port, settings in list(answers.items()) if spent_s > 0.9 * window_s else ():
            try:
                for owner in ({settings["index"]} | (wanted - own)) - set(rows):
                    row = remotes[port].command("row", owner)
                    if row and (owner in own or row[0] * period_s <= time.monotonic() - began):
                        rows[owner] = bytes.fromhex(row[1])
            except BoardError as error:
                outcome.failed[port] = str(error)
                own.discard(answers.pop(port)["index"])
    pairs = ((sender, receiver) for sender in sorted(rows) for receiver in sorted(rows) if sender != receiver)
    outcome.delivery = {
        (ids[sender], ids[receiver]): rows[receiver][sender] / _WHOLE for sender, receiver in pairs
    }


def _about(nodes: Nodes, name: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    return {"design": "survey", "node": name, "survey": {**settings, "index": nodes.ids.index(name)}}


def survey_boards(
    project: Project,
    ports: Sequence[str],
    *,
    nodes: Sequence[str] = (),
    frames: int = DEFAULT_FRAMES,
    progress: Progress = silent,
) -> Survey:
    """Measures the links among boards that are all on cables, and leaves each as it was."""
    if len(distinct(ports)) < 2:
        raise FieldmeshError(
            "A survey needs a --port for each board, and at least two. For boards that are too far apart "
            "for cables, see --install and --fetch."
        )
    table = _nodes(project, len(distinct(ports)))
    settings, roster = _settings(project, table, frames, len(ports)), Roster(project.folder, table)
    chosen, outcome = roster.choose(ports, nodes), Survey(table.ids)
    key = existing_key(project.folder) or secrets.token_bytes(32)  # no board keeps it

    def prepare(session: Session) -> None:
        visit.arrive(session, [_PROGRAM], {"key": key})

    def launch(session: Session) -> Remote:
        release = {"key": "key", **_about(table, outcome.boards[session.port], settings)}
        session.repl.evaluate(
            f"globals().update(_r={release!a},_m=__import__({_PROGRAM!r},None,None,['run']))"
        )
        session.link.write(f"_m.run({visit.FOLDER!r},_r)\x04".encode())
        remote = Remote(session.link)
        remote.status()
        return remote

    with stopped_boards(ports) as (sessions, outcome.failed):
        outcome.boards = name_boards(roster, ports, chosen, key, sessions, outcome.failed)
        visited = dict(sessions)
        try:
            progress("Uploading", 0, 1)
            set_aside(
                on_each({port: partial(prepare, s) for port, s in sessions.items()})[1],
                sessions,
                outcome.failed,
            )
            remotes, failed = on_each({port: partial(launch, session) for port, session in sessions.items()})
            outcome.failed |= failed
            _measure(outcome, remotes, settings["id"], False, progress)
        finally:
            on_each({port: partial(visit.leave, session) for port, session in visited.items()})
    return outcome


def install_survey(
    project: Project,
    ports: Sequence[str],
    *,
    nodes: Sequence[str] = (),
    frames: int = DEFAULT_FRAMES,
    confirm: Confirm = lambda ports: False,
) -> Survey:
    """Makes the survey the boards' program, so that they measure wherever they get power."""
    table = _nodes(project)
    settings, roster = _settings(project, table, frames), Roster(project.folder, table)
    chosen, outcome = roster.choose(ports, nodes), Survey(table.ids)

    def install(session: Session, name: str) -> str:
        code = bundle.for_board(bundle.sources([_PROGRAM]), session.identity.mpy_version)
        Installer(session).install(Release(_PROGRAM, code, {"key": key}, _about(table, name, settings)))
        boot(session)
        return name

    with stopped_boards(ports) as (sessions, outcome.failed):
        set_aside(
            key_refusals(project, table.ids, "survey", sessions, outcome.warnings.append),
            sessions,
            outcome.failed,
        )
        key = network_key(project.folder) if sessions else b""
        names = name_boards(roster, ports, chosen, key, sessions, outcome.failed)
        spare_foreign_mains(confirm, sessions, outcome.failed)
        outcome.boards, failed = on_each(
            {port: partial(install, s, names[port]) for port, s in sessions.items()}
        )
        outcome.failed |= failed
    return outcome


def fetch_survey(project: Project, ports: Sequence[str], progress: Progress = silent) -> Survey:
    """A fresh measurement from boards that run the installed survey, through any one of them."""
    table = _nodes(project)
    name, outcome = _settings(project, table, DEFAULT_FRAMES)["id"], Survey(table.ids)
    links: list[Link] = []

    def attach(port: str) -> Remote:
        links.append(line := Link(port))
        remote = Remote(line)
        remote.remedy = "Put it on the boards with `fieldmesh survey --install`."
        status = remote.status()
        if status.design != "survey":
            raise BoardError(port, f"this board runs a node, and no survey. {remote.remedy}")
        outcome.boards[port] = status.node
        return remote

    try:
        remotes, outcome.failed = on_each({port: partial(attach, port) for port in distinct(ports)})
        _measure(outcome, remotes, name, True, progress)
    finally:
        for line in links:
            line.close()
    return outcome
