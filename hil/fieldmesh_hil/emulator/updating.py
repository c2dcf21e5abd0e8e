"""The engine `firmware` with boards that can be updated: each has a flash, the launcher and the updater.

The nodes' kernels are this computer's, whatever code is on their flash. All else follows what they boot.
"""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

from fieldmesh.contract import Design
from fieldmesh.contract.lookup import task_for
from fieldmesh.contract.work import NodeCosts
from fieldmesh.fleet.ledger import Ledger
from fieldmesh.fleet.link import NoAnswer
from fieldmesh.fleet.releases import Releases
from fieldmesh.fleet.remote import Refused
from fieldmesh.fleet.roster import Roster
from fieldmesh.project import Project
from fieldmesh.project.profiles import load_profile
from fieldmesh.provision.deployed import keep_design, kept_design
from fieldmesh.provision.signer import make_signer
from fieldmesh_hil.emulator.app_host import EmulatedApp
from fieldmesh_hil.emulator.battery import Battery
from fieldmesh_hil.emulator.firmware_engine import Emulator, install_task
from fieldmesh_hil.emulator.flash import EmulatedFlash, PowerCut
from fieldmesh_hil.emulator.station import SERIAL_BYTE_US, Station
from fieldmesh_node import config, message, record, ticks
from fieldmesh_node.frame import UPDATE
from fieldmesh_node.node import Node
from fieldmesh_node.update.summons import Summons
from fieldmesh_node.update.updater import Updater

MPY_VERSION = 6
_TURN_US = 10_000
# Estimates for an ESP32. A frame costs as much as one of the kernel's with a trailer, and its flash besides.
_LOAD_US, _SIGNATURE_US, _COMMAND_BYTE_US = 400_000, 100_000, 100
_RESTART_US = 2_000_000
_NO_ANSWER_US = 500_000


class _Board:
    """The `site` of a station's `Summons`."""

    def __init__(self, index: int, flash: EmulatedFlash, chip: str, random: Random) -> None:
        self.flash, self.chip, self.mpy = flash, chip, MPY_VERSION
        self.mac = bytes((2, 0x46, 0x4D, 1, *divmod(index, 256)))
        self.paused = False  # memory has no limit here
        self.random = random.randrange
        self.node: Any = None
        self.release: dict[str, Any] = {}
        self.design: Design | None = None
        self.summons: Summons | None = None
        self.fail: Callable[[Exception], None] | None = None
        self.app: EmulatedApp | None = None
        self.slowness = 1.0
        self.resumes: dict[str, int] = {}  # by design
        self.turning = False  # whether a turn is scheduled

    def failure(self) -> str:
        return self.app.load_failure if self.app else ""

    def load(self) -> Any:
        self.flash.spent_us += round(self.slowness * (_LOAD_US + _SIGNATURE_US))
        return Updater


class UpdatableNetwork(Emulator):
    """Has a board for each node of `site`, with that design's radio and readings. All begin blank and off.

    Boards are named by the ids of `site`. `deploy` and `line` take the place of a cable. Their flash is kept
    under `folder`. `on_boot(name, release)` is told of each start, and may raise as a program would.
    """

    def __init__(self, project: Project, site: Design, folder: Path, seed: int = 0) -> None:
        task = task_for(project)
        super().__init__(site, task, task.inputs(project, site), seed)
        self.on_boot: Callable[[str, dict[str, Any]], object] = lambda name, release: None
        self._project, self._seed, self._designs = project, seed, dict[str, Design]()
        self.boards = [
            _Board(
                index,
                EmulatedFlash(folder / str(index)),
                load_profile(name, project.folder).chip,
                Random(self._random.random()),
            )
            for index, name in enumerate(site.profiles)
        ]
        for station in self.stations:
            station.outages = 1

    def board(self, name: str) -> _Board:
        return self.boards[self.design.network.ids.index(name)]

    def deploy(self, project: Project, design: Design, nodes: dict[str, str] | None = None) -> None:
        """`nodes` has the id that each board gets, by its name. By default all get their own."""
        nodes = nodes or {name: name for name in design.network.ids}
        releases, ledger, roster = (
            Releases(project, design),
            Ledger(project.folder),
            Roster(project.folder, project.nodes),
        )
        releases.signer = releases.signer or make_signer(project.folder)
        self.key = releases.key
        macs = {name: self.board(name).mac.hex(":") for name in nodes}
        roster.assign(macs, nodes, {})
        keep_design(project, design)
        for name, node in nodes.items():
            release = releases.of(
                design.network.ids.index(node), MPY_VERSION, roster.claims.get(macs[name], 0)
            )
            self.board(name).flash.install(release, ledger.floor(release, {}))
            ledger.keep_listing(release)
            self.at(
                self.now + self._random.randrange(design.timing.listen_us), partial(self.switch, name, True)
            )
        ledger.note_deployed(macs.values())

    def switch(self, name: str, on: bool) -> None:
        station = self.stations[self.design.network.ids.index(name)]
        self._cut(station)
        station.outages = int(not on)
        self._power_on(station)

    def line(self, name: str) -> "EmulatedLine":
        return EmulatedLine(self, self.stations[self.design.network.ids.index(name)])

    # Starting and stopping

    def _cut(self, station: Station) -> None:
        board = self.boards[station.index]
        station.inbox.clear()
        station.power_off()
        station.epoch, board.summons = -1, None
        if station.battery:
            station.resume = station.battery.cut(self.now, station.resume)

    def _restart(self, station: Station) -> None:
        self._cut(station)
        self.at(self.now + _RESTART_US, partial(self._power_on, station))

    def _power_on(self, station: Station) -> None:
        if station.node or station.outages or (station.battery and station.battery.sleeper):
            return
        board = self.boards[station.index]
        try:
            board.fail = board.flash.launch(partial(self._take_up, station))
        except PowerCut:
            board.fail = None
        if board.fail is None:
            self._restart(station)
            return
        super()._power_on(station)
        if "trial" in board.release:
            self._serve(station, lambda summons: None)

    def _take_up(self, station: Station, release: dict[str, Any]) -> None:
        """Makes the station what that release needs."""
        board = self.boards[station.index]
        self.on_boot(self.design.network.ids[station.index], release)
        self.configs[station.index] = board.flash.read(release["config"])
        settings = config.decode(self.configs[station.index])
        design = self._designs.get(settings.design) or kept_design(self._project, settings.design)
        assert design, "a design is kept before any board gets it"
        self._designs[design.id], board.release = design, release
        if design is not board.design:
            if board.design:
                board.resumes[board.design.id] = station.resume
            if design.firmware_source is not None:
                install_task(design.blueprint.firmware, design.firmware_source, design.blueprint)
            node = station.number = settings.node
            station.resume, station.costs = board.resumes.get(design.id, release["first"]), design.costs(node)
            station.battery = (
                Battery(design, node, Random(self._random.random())) if design.power_of(node) else None
            )
            station.app = board.app = EmulatedApp(design, settings, self._seed) if design.app else None
            board.design, board.slowness = design, design.slowness.get(design.profiles[node], 1.0)
        for each in self.stations:
            each.catch_up()
            each.epoch = -1
        self._follow(design)
        if any(each.design not in (None, design) for each in self.boards):
            self._seal = None

    def _boot(self, node: int, read: Any, now: int, resume: int) -> Node:
        self.boards[node].summons = None  # a wake from deep sleep is a boot too
        return super()._boot(node, read, now, resume)

    # The updater

    def _serve(self, station: Station, action: Callable[[Summons], Any], cost_us: float = 0) -> Any:
        """Does something with a station's summons, as its board would, and charges the time."""
        board, result = self.boards[station.index], None
        station.catch_up()
        board.node = node = station.node
        try:
            board.summons = summons = board.summons or Summons(board, board.flash, self._ms(station))
            result = action(summons)
        except PowerCut:
            self._restart(station)
        except RuntimeError as error:
            assert board.fail
            board.fail(error)
            self._restart(station)
        else:
            station.busy_until = max(station.busy_until, self.now) + round(cost_us) + board.flash.spent_us
            if summons.restart and node:
                last = summons.last_epoch
                records = [data for data in node.records if last is None or record.Record(data).epoch <= last]
                self._take_records(station, records)
                self._restart(station)
            elif summons.active and not board.turning:
                board.turning = True
                self.at(max(self.now + _TURN_US, station.busy_until), partial(self._turn, station))
        board.flash.spent_us = 0
        return result

    def _ms(self, station: Station) -> int:
        return int(self.now * station.rate) // 1000 + station.index * 7919 - 60_000 & ticks.MASK

    def _is_called(self, station: Station) -> bool:
        summons = self.boards[station.index].summons
        return bool(summons and summons.active and station.node and not station.stalls)

    def _turn(self, station: Station) -> None:
        self.boards[station.index].turning = False
        if self._is_called(station):
            if max(station.busy_until, station.sent_until) > self.now:
                self._serve(station, lambda summons: None)
            else:
                self._attend_to_update(station)

    def _attend_to_update(self, station: Station) -> None:
        if (
            frame := self._serve(station, lambda summons: summons.attend(self._ms(station)))
        ) and station.node:
            self._queue(station, frame)

    def _queue(self, station: Station, frame: bytes) -> None:
        station.busy_until += _frame_us(station.costs, station.costs.send_us, frame)
        self.at(max(self.now, station.sent_until), partial(super()._send, station, frame))

    def _send(self, station: Station, frame: bytes) -> None:
        frames = [frame]
        if self._is_called(station):
            frames = self._serve(station, lambda summons: summons.beside(frame, self._ms(station)))
        for each in frames:
            if each is frame:
                super()._send(station, frame)
            else:
                self._queue(station, each)

    def _attend(self, station: Station, node: Node, own: int | None = None) -> None:
        if self._is_called(station) and node.records and node.records[-1][0] == record.READING:
            self._attend_to_update(station)  # it may be time to switch
        if station.node is node:
            super()._attend(station, node, own)

    def _arrive(self, sent: tuple[int, bytes, int]) -> None:
        sender, frame, began = sent
        if frame[0] != UPDATE:
            super()._arrive(sent)
            return
        for receiver in self.radio.receivers(sender, began):
            self.hear(self.stations[receiver], frame)

    def hear(self, station: Station, frame: bytes) -> None:
        """Gives a station a frame of an update."""
        if station.node and not station.stalls and station.has_room_for(frame, self.now):
            cost_us = _frame_us(station.costs, station.costs.frame_us, frame)
            self._serve(station, lambda summons: summons.hear(frame, self._ms(station)), cost_us)

    def command(self, station: Station, arguments: list[Any]) -> Any:
        """A board answers when it has time to spare, and at the latest after its slot."""
        size = len(message.to_line(message.COMMAND, [999, "update", *arguments]))
        self.run_for(size * SERIAL_BYTE_US + max(0, station.busy_until - self.now))
        if station.node and station.node.working:
            self.run_for(max(0, station.alarm - self.now) + 1)
        reply = None
        if station.node and not station.stalls:
            cost_us = self.boards[station.index].slowness * _COMMAND_BYTE_US * size
            name, *rest = json.loads(json.dumps(arguments))
            reply = self._serve(
                station, lambda each: [each.command(name, tuple(rest), self._ms(station))], cost_us
            )
        self.run_for(len(json.dumps(reply)) * SERIAL_BYTE_US if reply else _NO_ANSWER_US)
        return reply


class EmulatedLine:
    """The `Line` of `fieldmesh.fleet.update`, in the network's own time."""

    def __init__(self, network: UpdatableNetwork, station: Station) -> None:
        self._network, self._station = network, station
        self.port = f"emulated node {network.design.network.ids[station.index]}"
        while not (station.node or station.outages):  # as the host waits for a board that sleeps
            self.wait(0.1)
        if watch := getattr(station.node, "watch", None):
            watch.stay_ms = 30_000

    def command(self, *arguments: object) -> Any:
        try:
            reply = self._network.command(self._station, list(arguments))
        except ValueError as error:
            raise Refused(self.port, str(error)) from error
        if reply is None:
            raise NoAnswer(self.port, "no node answers.")
        return reply[0]

    def now(self) -> float:
        return self._network.now / 1e6

    def wait(self, seconds: float) -> None:
        self._network.run_for(round(1e6 * seconds))


def _frame_us(costs: NodeCosts, plain_us: int, frame: bytes) -> int:
    return plain_us + costs.trailer_us + int(costs.byte_us * len(frame))
