"""Gives each board its node's release, all at once, and starts them together."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

from fieldmesh.contract import Design
from fieldmesh.contract.lookup import task_for
from fieldmesh.errors import ArgumentError, FieldmeshError
from fieldmesh.fleet import bundle, waking
from fieldmesh.fleet.install import Installer, Release, has_foreign_main, stored_name
from fieldmesh.fleet.keying import key_refusals
from fieldmesh.fleet.link import BoardError, NoAnswer, distinct, on_each
from fieldmesh.fleet.old_logs import OldLogs
from fieldmesh.fleet.remote import AtPrompt, Remote
from fieldmesh.fleet.roster import Roster
from fieldmesh.fleet.sensor_trial import try_sensor
from fieldmesh.fleet.session import HOME, Session, stopped_boards
from fieldmesh.progress import Progress, silent
from fieldmesh.project import Project
from fieldmesh.project.profiles import load_profile
from fieldmesh.provision import network_key, node_config
from fieldmesh.provision.deployed import keep_design
from fieldmesh.provision.key import existing_key
from fieldmesh.provision.limits import require_board_channel
from fieldmesh.provision.sensing import notice_ms
from fieldmesh_node import config, ticks
from fieldmesh_node.sensors import replay

_APP_HOST = "fieldmesh_node.board.app_host"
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


def _program(design: Design, node: int) -> str:
    """The module that a board runs. It imports only what that kind of board needs."""
    name = "main"
    if design.power and design.power.sleeps:
        name = "deep_sleep" if design.power_of(node)["sleep"] == "deep" else "sleep"
    elif design.power_of(node):
        name = "battery"
    return f"fieldmesh_node.board.{name}"


class Releases:
    """Makes each node's release. What can be refused without a board is refused on construction."""

    def __init__(self, project: Project, design: Design) -> None:
        require_board_channel(project)
        self._design, self._task = design, task_for(project)
        self._inputs = None
        if any(board["sensor"] is None for board in design.boards.values()):
            self._inputs = self._task.inputs(project, design)
            if self._inputs is None:
                raise project.problem(
                    "sensor",
                    "the boards would have nothing to read. Name a `driver`, or a table to `replay`.",
                )
            rows, _, width = self._inputs.values.shape
            if not rows or not 1 <= width <= 0xFFFF:
                raise project.problem(
                    "sensor.replay", f"a board cannot replay {rows} rows of {width} values."
                )
        module, *parts = bundle.task_modules(config.decode(node_config(design, self._task, 0)))
        own = {f"{module}.py": design.firmware_source} if design.firmware_source else {}
        self._sources = {}
        for modules in set(map(self._modules, range(len(design.network)))):
            self._sources[modules] = bundle.sources([module, *parts, *modules], own, design.code)
            bundle.for_board(self._sources[modules], 0)
        self._folder = project.folder
        existing_key(self._folder)

    @cached_property
    def key(self) -> bytes:
        """Made if there is none, which is why it is not asked for until the boards have been seen."""
        return network_key(self._folder)

    def _modules(self, node: int) -> tuple[str, ...]:
        """Those that the node's release and config name, which no import leads to."""
        sensor = self._design.board(node)["sensor"] or {"driver": "replay"}
        own = [sensor["module"]] if "module" in sensor else []
        own += [_APP_HOST, self._design.app.module] if self._design.app else []
        return _program(self._design, node), f"fieldmesh_node.sensors.{sensor['driver']}", *own

    def of(self, node: int, mpy_version: int, claim: int = 0) -> Release:
        """`claim` is when the board took its id over from another, if it did."""
        design, board = self._design, self._design.board(node)
        data = {"config": node_config(design, self._task, node), "key": self.key}
        if board["sensor"] is None and self._inputs is not None:
            values = self._inputs.values[:, node]
            data["replay"] = replay.encode(len(values), values.shape[1], values.astype("<f4").tobytes())
        about = {"design": design.id, "node": design.network.ids[node], **({"claim": claim} if claim else {})}
        code = bundle.for_board(self._sources[self._modules(node)], mpy_version)
        return Release(_program(design, node), code, data, about, 1024 * board["log_kb"])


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


def _check_chip(project: Project, design: Design, node: int, session: Session, warnings: list[str]) -> None:
    name, chip = design.profiles[node], session.identity.chip
    expected = load_profile(name, project.folder).chip
    if chip == expected:
        return
    text = f"this is an {chip}, and node {design.network.ids[node]} is designed for an {expected}."
    remedy = f'Set profile = "{chip}" under [board], or in the node table\'s column board.'
    if design.boards[name]["sensor"]:
        raise BoardError(session.port, f"{text} The sensor's pins would be wrong. {remedy}")
    warnings.append(f"{session.port}: {text} {remedy}")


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
    outcome = Deployment()
    logs = OldLogs(project, tell or outcome.warnings.append)
    counts: dict[str, tuple[int, int]] = {}

    def count(port: str, done: int, total: int) -> None:
        counts[port] = done, total
        done, total = map(sum, zip(*list(counts.values()), strict=True))
        progress("Uploading", done, total)

    def install(session: Session, name: str) -> Deployed:
        node = design.network.ids.index(name)
        _check_chip(project, design, node, session, outcome.warnings)
        outcome.warnings += session.advice()
        held = session.identity.release
        claims = roster.claims.get(session.identity.mac, 0), held.get("claim", 0) * (held.get("node") == name)
        release = releases.of(node, session.identity.mpy_version, max(claims))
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
    waking.remember([board.port for board in outcome.boards], waking.sleep_s(design))
    if changed and outcome.boards and not whole:
        here = {board.node for board in outcome.boards}
        rest = design.network.names(node for node, name in enumerate(design.network.ids) if name not in here)
        outcome.warnings.append(
            f"Boards of an earlier design do not hear this one. Unless it has been done, deploy {rest} too."
        )
    if first is not None and outcome.boards and not whole:
        outcome.warnings.append(
            f"The network begins at epoch {first} only if no other node of it is running at a later one."
        )
    return outcome
