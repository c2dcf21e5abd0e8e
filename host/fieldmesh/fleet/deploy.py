"""Gives each board its node's release, all at once, and starts them together."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from fieldmesh.contract import Design
from fieldmesh.errors import ArgumentError, FieldmeshError
from fieldmesh.fleet import waking
from fieldmesh.fleet.install import Installer, has_foreign_main, stored_name
from fieldmesh.fleet.keying import key_refusals, new_signer
from fieldmesh.fleet.ledger import Ledger
from fieldmesh.fleet.link import BoardError, NoAnswer, distinct, on_each
from fieldmesh.fleet.old_logs import OldLogs
from fieldmesh.fleet.releases import Releases, chip_mismatch
from fieldmesh.fleet.remote import AtPrompt, Remote
from fieldmesh.fleet.roster import Roster
from fieldmesh.fleet.sensor_trial import try_sensor
from fieldmesh.fleet.session import HOME, Session, stopped_boards
from fieldmesh.progress import Progress, silent
from fieldmesh.project import Project
from fieldmesh.provision.deployed import keep_design
from fieldmesh.provision.sensing import notice_ms
from fieldmesh_node import ticks

_BOOT_S = 20.0

Confirm = Callable[[list[str]], bool]  # given the ports whose main.py is somebody else's: replace them?


@dataclass(frozen=True)
class Deployed:
    port: str
    mac: str
    node: str  # its id
    sent_bytes: int
    compiled: bool
    saved_main: str  # where somebody else's main.py was kept, if there was one
    reading: str = ""  # what its sensor gave when tried, like "temperature 21.5"


@dataclass
class Deployment:
    boards: list[Deployed] = field(default_factory=list)  # in the order of the ports
    failed: dict[str, str] = field(default_factory=dict)  # by port, a message that names it
    warnings: list[str] = field(default_factory=list)

    def check(self) -> "Deployment":
        """Raises if any port failed."""
        if self.failed:
            raise FieldmeshError("\n".join(self.failed.values()))
        return self


def name_boards(
    roster: Roster,
    ports: Sequence[str],
    chosen: dict[str, str],
    key: bytes | None,
    sessions: dict[str, Session],
    failed: dict[str, str],
) -> dict[str, str]:
    """The boards' ids by port. Those that can have none move from `sessions` to `failed`."""
    macs = {port: sessions[port].identity.mac if port in sessions else None for port in distinct(ports)}
    carried = {
        port: str(session.identity.release.get("node"))
        for port, session in sessions.items()
        if key and session.identity.release.get("key") == stored_name("key", key)
    }
    names, nameless = roster.assign(macs, chosen, carried)
    set_aside(nameless, sessions, failed)
    return names


def set_aside(messages: dict[str, str], sessions: dict[str, Session], failed: dict[str, str]) -> None:
    failed |= messages
    for port in messages:
        del sessions[port]


def spare_foreign_mains(confirm: Confirm, sessions: dict[str, Session], failed: dict[str, str]) -> None:
    """Sets aside the boards whose main.py is somebody else's, unless the user lets it be replaced."""
    foreign, broken = on_each({port: partial(has_foreign_main, s.repl) for port, s in sessions.items()})
    set_aside(broken, sessions, failed)
    ports = [port for port in sessions if foreign[port]]
    if ports and not confirm(ports):
        text = (
            "its main.py is not Fieldmesh's, so the board is unchanged. To replace it and keep a copy, "
            "add --yes."
        )
        set_aside({port: f"{port}: {text}" for port in ports}, sessions, failed)


def boot(session: Session) -> Remote:
    """Starts the installed program, and waits until it answers."""
    remote = Remote(session.link)
    session.stopped = False
    for last in (False, True):
        session.repl.restart()
        session.link.read_until(b"soft reboot", 3.0)
        try:
            remote.status(_BOOT_S)
            break
        except NoAnswer as error:
            if last and isinstance(error, AtPrompt):
                raise BoardError(
                    session.port,
                    "the files are in place, but main.py does not start: "
                    + (session.link.trouble() or "mend or remove boot.py."),
                ) from error
            if last or remote.notice.startswith("failed"):
                raise
    return remote


def deploy_boards(
    project: Project,
    design: Design,
    ports: Sequence[str],
    *,
    nodes: Sequence[str] = (),
    first: int | None = None,
    start: bool = True,
    confirm: Confirm = lambda ports: False,
    progress: Progress = silent,
    tell: Callable[[str], None] | None = None,
    new_key: bool = False,
) -> Deployment:
    """Deploys to all ports at once. A port that fails is listed in the result, and the others finish.

    `nodes` gives the ports' ids, in place of the remembered or next free ones. With `first`, the logs
    are cleared and the nodes begin at that epoch; otherwise a design goes on from where it was. Without
    `start`, the nodes wait up to a minute for `Remote.start`, and take commands meanwhile.

    `tell` is warned of readings in a log before its board changes. With it, a log is also saved before
    `first` clears it. `new_key` lets a missing key be made although the boards have one and are not all here.
    """
    if first is not None and not 0 <= first <= ticks.MASK // 2:
        raise ArgumentError(f"first is {first}; the first epoch must be from 0 to {ticks.MASK // 2}.")
    roster = Roster(project.folder, project.nodes)
    chosen = roster.choose(ports, nodes)
    releases = Releases(project, design)
    outcome, ledger = Deployment(), Ledger(project.folder)
    logs = OldLogs(project, tell or outcome.warnings.append)
    counts: dict[str, tuple[int, int]] = {}

    def count(port: str, done: int, total: int) -> None:
        counts[port] = done, total
        done, total = map(sum, zip(*list(counts.values()), strict=True))
        progress("Uploading", done, total)

    def install(session: Session, name: str) -> Deployed:
        node = design.network.ids.index(name)
        mismatch, refused = chip_mismatch(project, design, node, session.identity.chip)
        if refused:
            raise BoardError(session.port, mismatch)
        outcome.warnings += [f"{session.port}: {mismatch}"] * bool(mismatch)
        outcome.warnings += session.advice()
        held = session.identity.release
        claims = roster.claims.get(session.identity.mac, 0), held.get("claim", 0) * (held.get("node") == name)
        release = releases.of(node, session.identity.mpy_version, max(claims))
        # Without the signing key, a board of this network keeps the one that it knows.
        kept = {"signer": held["signer"]} if "signer" in held and held["key"] == release.names["key"] else {}
        about = {**({} if releases.signer else kept), **release.about, "number": ledger.floor(release, held)}
        release = replace(release, about=about)
        ledger.keep_listing(release)
        if first is None:
            logs.point_to(session, design)
        elif tell:
            logs.save(session)
        installer = Installer(session, partial(count, session.port))
        installer.install(release, first)
        session.repl.evaluate(f"open('{HOME}/hold','w').close()")
        reading = try_sensor(session, design, node, outcome.warnings)
        compiled = any(path.endswith(".mpy") for path in release.code)
        return Deployed(
            session.port,
            session.identity.mac,
            name,
            installer.sent_bytes,
            compiled,
            installer.saved_main,
            reading,
        )

    def abandon() -> None:
        for session in sessions.values():
            session.link.abandon()

    with stopped_boards(ports, waking.sleep_s(design)) as (sessions, outcome.failed):
        refusals = key_refusals(
            project, design.network.ids, design.id, sessions, tell or outcome.warnings.append, new_key
        )
        set_aside(refusals, sessions, outcome.failed)
        key = releases.key if sessions else None
        if sessions and not releases.signer:
            whole = new_key or len(sessions) >= len(design.network)
            releases.signer = new_signer(
                project, sessions, releases.key, whole, tell or outcome.warnings.append
            )
        names = name_boards(roster, ports, chosen, key, sessions, outcome.failed)
        changed = any(s.identity.release.get("design") not in (None, design.id) for s in sessions.values())
        spare_foreign_mains(confirm, sessions, outcome.failed)
        if sessions:
            try:
                keep_design(project, design)
            except FieldmeshError as error:
                outcome.warnings.append(f"The design is not kept for `collect`. {error}")
        done, failed = on_each(
            {port: partial(install, s, names[port]) for port, s in sessions.items()}, abandon
        )
        set_aside(failed, sessions, outcome.failed)

        # Nodes boot into a wait, so that however unevenly they boot, none begins the first epoch alone.
        progress("Starting", 0, 1)
        remotes, failed = on_each(
            {port: partial(boot, session) for port, session in sessions.items()}, abandon
        )
        outcome.failed |= failed
        whole = len(remotes) == len(design.network)
        if start:
            # A slow sensor has been started at boot, and so is ready for the first epoch.
            nodes_up = [design.network.ids.index(names[port]) for port in remotes]
            time.sleep(max((notice_ms(design, node) for node in nodes_up), default=0) / 1000)
            outcome.failed |= on_each({port: partial(r.start, not whole) for port, r in remotes.items()})[1]
    outcome.boards = [board for port, board in done.items() if port not in outcome.failed]
    ledger.note_deployed([board.mac for board in outcome.boards])
    waking.remember([board.port for board in outcome.boards], waking.sleep_s(design))
    if changed and outcome.boards and not whole:
        here = {board.node for board in outcome.boards}
        rest = design.network.names(node for node, name in enumerate(design.network.ids) if name not in here)
        outcome.warnings.append(
            f"Boards of an earlier design do not hear this one. Unless it has been done, deploy {rest} too, "
            "or run `fieldmesh update`."
        )
    if first is not None and outcome.boards and not whole:
        outcome.warnings.append(
            f"The network begins at epoch {first} only if no other node of it is running at a later one."
        )
    return outcome
