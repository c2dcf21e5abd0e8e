"""Attaches to boards, and finds the design whose records are to be collected from them.

That need not be the design that the project gives today: a later release may design the same project
differently, and a board's log goes back to before its latest deploy.
"""

import contextlib
import re
from collections.abc import Sequence
from functools import partial

from fieldmesh.contract import Design
from fieldmesh.errors import ArgumentError, FieldmeshError
from fieldmesh.fleet import link, waking
from fieldmesh.fleet.deploy import boot
from fieldmesh.fleet.install import config_of
from fieldmesh.fleet.link import BoardError
from fieldmesh.fleet.listener import Answered, Heard, attach
from fieldmesh.fleet.remote import Remote, Status
from fieldmesh.fleet.session import Session, mac_text
from fieldmesh.project import Project
from fieldmesh.provision.deployed import keep_design, kept_design
from fieldmesh.provision.rebuild import rebuilt_design
from fieldmesh_node import config, record

_ATTACH_S = 8.0


class Attachment:
    """The boards on those ports that have records of `design`. Raises if none has.

    `known` are designs that the caller holds, in order of preference. `wanted` is a design's id;
    without it, the design is one that a board runs.
    """

    def __init__(
        self, project: Project, ports: Sequence[str], known: Sequence[Design], wanted: str | None
    ) -> None:
        if wanted is not None and not re.fullmatch("[0-9a-f]{16}", wanted):
            raise ArgumentError(f"{wanted!r} is not a design's id, which is 16 hex digits. Check --design.")
        self._project, self._known = project, known
        waking.wake_boards(ports, max(map(waking.sleep_s, known), default=0.0))
        self.running: dict[str, tuple[Remote, Status]]  # by port: the boards that run the design
        self.running, self.failed = link.on_each(
            {port: partial(attach, port, None, _ATTACH_S) for port in ports}
        )
        self.logged: list[Heard] = []  # from the logs of boards that have gone on to another design
        self.before_restart: dict[str, Answered] = {}  # by MAC, of a board that had to be stopped
        self.notes: list[str] = []
        try:
            if wanted:
                self._fetch_earlier(wanted)
            self.design = self._find(wanted)
            self._set_replaced_aside()
            for port, (_, status) in list(self.running.items()):
                if status.design != self.design.id:
                    text = (
                        f"{port}: this board runs design {status.design}, and the run is of "
                        f"{self.design.id}. Collect it into a run of its own, or deploy the project again."
                    )
                    self._drop(port, None if wanted else text)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        for remote, _ in self.running.values():
            remote.link.close()

    def _drop(self, port: str, message: str | None) -> None:
        self.running.pop(port)[0].link.close()
        if message:
            self.failed[port] = message

    def _set_replaced_aside(self) -> None:
        """The network ignores a replaced board. Only what it logged before it came back is of use."""
        for port, (remote, status) in list(self.running.items()):
            if status.replaced_by and status.design == self.design.id:
                back = status.resume if status.since is None else status.since
                for design, data in remote.log():
                    if design == status.design and record.Record(data).epoch < back:
                        self.logged.append(Heard(data, status.mac, True))
                text = (
                    f"{port}: this board was replaced as node {status.node} by "
                    f"{mac_text(status.replaced_by)}, so only its earlier log is collected. Use another "
                    "board's cable."
                )
                self._drop(port, text)

    def _fetch_earlier(self, wanted: str) -> None:
        others = {port: remote for port, (remote, status) in self.running.items() if status.design != wanted}

        def abandon() -> None:
            for remote in others.values():
                remote.link.abandon()

        logs, broken = link.on_each({port: remote.log for port, remote in others.items()}, abandon)
        for port in others:
            status = self.running[port][1]
            records = [
                Heard(data, status.mac, True) for design, data in logs.get(port, ()) if design == wanted
            ]
            self.logged += records
            if records:
                self.notes.append(
                    f"Node {status.node} has gone on to design {status.design}, so only its log is "
                    "collected. Its new records need a run of their own."
                )
            else:
                text = (
                    f"{port}: the run is of another design. This board runs {status.design}, and its log "
                    f"holds nothing of {wanted}. Collect into a new run, with no --design."
                )
                self._drop(port, broken.get(port, text))

    def _find(self, wanted: str | None) -> Design:
        """Tries every way that leaves the boards running before the one that stops a board."""
        ids = {port: wanted or status.design for port, (_, status) in self.running.items()}
        for design in self._known:
            if design.id in ids.values():
                return design
        for design_id in dict.fromkeys(ids.values()):
            if kept := kept_design(self._project, design_id):
                return kept
        for port, design_id in ids.items():
            try:
                return self._rebuild(port, design_id)
            except BoardError as error:
                self._drop(port, str(error))
            except FieldmeshError as error:
                self._drop(
                    port,
                    f"{port}: this board runs design {design_id}, which the project's folder does not hold "
                    f"and which is not of this project: {str(error).rstrip('.')}. Collect with the project "
                    "as it was deployed. Deploy the project again to run it as it is now.",
                )
        raise FieldmeshError("\n".join(self.failed.values()) or "Name a board's port with --port.")

    def _rebuild(self, port: str, design_id: str) -> Design:
        remote, status = self.running[port]
        if status.node not in self._project.nodes.ids:
            raise FieldmeshError(f"the project has no node {status.node}")
        # A node has no calendar, and after a restart can no longer say when its logged epochs were.
        self.before_restart[status.mac] = Answered(port, remote.status())
        session = Session(remote.link)
        try:
            stored = config_of(session, design_id)
        except BaseException:
            session.close()
            raise
        remote = boot(session)
        self.running[port] = remote, remote.status()
        try:
            design = rebuilt_design(self._project, config.decode(stored))
        except config.ConfigError as error:
            raise BoardError(
                port,
                f"it has no usable config of design {design_id} ({error}). Try another board, or restore "
                "the project's folder .fieldmesh from a copy.",
            ) from error
        self.notes.append(
            f"The project's folder lacks design {design_id}, so it was rebuilt from the config of node "
            f"{status.node}, which had to restart for that."
        )
        with contextlib.suppress(FieldmeshError):  # a folder that cannot be written costs a restart next time
            keep_design(self._project, design)
        return design
