"""The course of an update: find the nodes, spread what they lack, switch them, and await their trials."""

from collections.abc import Callable

from fieldmesh.contract import Design
from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet import ledger
from fieldmesh.fleet.install import Release, stored_name
from fieldmesh.fleet.link import BoardError
from fieldmesh.fleet.releases import Releases, chip_mismatch
from fieldmesh.fleet.roster import Roster
from fieldmesh.fleet.update.caller import Caller
from fieldmesh.fleet.update.census import Census, Report
from fieldmesh.fleet.update.line import Line
from fieldmesh.fleet.update.outcome import LOST, UNDONE, UNHEARD, UP_TO_DATE, UPDATED, Outcome, about_nodes
from fieldmesh.fleet.update.packing import Packer, Signed, is_installed
from fieldmesh.project import Project
from fieldmesh.project.inputs import KEY_FILE, SIGNING_KEY_FILE
from fieldmesh.provision.deployed import keep_design
from fieldmesh.provision.key import existing_key, had_key
from fieldmesh.provision.signer import Signer
from fieldmesh.wording import counted, raise_all
from fieldmesh_node.update import reports
from fieldmesh_node.update.package import PAGE_BYTES

_QUIET_S = 15.0  # in which no further node turns up, after which none is expected
_SILENT_S = 45.0
_STALLED_S = 300.0
_YEAR_S = 366 * 86_400
_MOST_PASSES = 3


class Rollout:
    """Brings the network to `design`. What can be refused without a board is refused on construction.

    `tell` gets a line for each stage, and `watch` the nodes' states after each step. `wait_s` is how long to
    look for nodes that do not answer.
    """

    def __init__(
        self,
        project: Project,
        design: Design,
        wait_s: float | None = None,
        tell: Callable[[str], None] = lambda text: None,
        watch: Callable[[dict[str, str]], None] = lambda states: None,
    ) -> None:
        self._project, self._design = project, design
        self._wait_s, self._tell, self._watch = wait_s, tell, watch
        self._releases = Releases(project, design)
        self._roster, self._ledger = Roster(project.folder, project.nodes), ledger.Ledger(project.folder)
        self._census = Census(design, self._roster)
        self._made: dict[str, Release] = {}  # by MAC
        self._package: Signed | None = None
        self._targets: list[str] = []  # the nodes for which that package has something
        self._ordered: dict[str, int] = {}  # by node: the number of the package that it was to switch to
        self._outcome = Outcome()
        self._caller: Caller

    @property
    def has_ordered(self) -> bool:
        """Whether nodes have been told to switch, which they then do with or without a host."""
        return bool(self._ordered)

    def run(self, line: Line) -> Outcome:
        """Raises, with no node switched, if some node answers that cannot take the update."""
        caller = self._caller = Caller(line, self._census, len(self._design.network), self._show)
        signer = self._checked_keys()
        try:
            self._find()
            self._await(self._is_switching)  # from an update that was cut short
            for _ in range(_MOST_PASSES):  # a node that turns up late needs a package that knows of it
                if not (due := self._due()):
                    break
                package = self._pack(due, signer)
                self._spread(package)
                if set(self._due()) <= set(due) or self._ordered:
                    self._switch(package)
        except FieldmeshError as error:
            if not isinstance(error, BoardError):
                caller.dismiss()
            raise
        caller.dismiss()
        self._show()
        self._outcome.explain(self._census, self._roster, self._ledger)
        return self._outcome

    # Each node

    def _release(self, name: str) -> Release:
        report = self._census.of(name)
        if report.mac not in self._made:
            node, claim = self._design.network.ids.index(name), self._census.claim(report.mac, name)
            self._made[report.mac] = self._releases.without_keys(node, report.mpy_version, claim)
        return self._made[report.mac]

    def _is_current(self, name: str) -> bool:
        return is_installed(self._release(name), self._census.of(name))

    def _is_silent(self, name: str) -> bool:
        caller, timing = self._caller, self._design.timing
        # A node on trial may reach nobody until it goes back.
        trial_s = 20 + 2 * (timing.listen_us / 1e6 + timing.work_s) if name in self._ordered else 0
        quiet_s = caller.line.now() - self._census.heard_at[self._census.nodes[name]]
        return quiet_s > _SILENT_S + 2 * caller.interval_s + trial_s

    def _went_back(self, name: str) -> bool:
        return name in self._ordered and self._census.of(name).floor >= self._ordered[name]

    def _due(self) -> list[str]:
        """The nodes that are there, lack the release, and have not been given it in vain."""
        nodes = (name for name in self._design.network.ids if name in self._census.nodes)
        return [n for n in nodes if not (self._is_current(n) or self._went_back(n) or self._is_silent(n))]

    def _needs_nothing(self, name: str) -> bool:
        return self._is_current(name) or self._is_silent(name)

    def _is_switching(self, name: str) -> bool:
        return self._census.of(name).state in (reports.ORDERED, reports.ON_TRIAL)

    def _state(self, name: str) -> str:
        if name not in self._census.nodes:
            return UNHEARD
        report, package = self._census.of(name), self._package
        if self._is_current(name) and report.state != reports.ON_TRIAL:
            return UPDATED if name in self._ordered else UP_TO_DATE
        if self._went_back(name) and report.state != reports.ON_TRIAL:
            return UNDONE
        if self._is_silent(name):
            return LOST
        if report.state == reports.WAITING and package and name in self._targets:
            return f"fetching {report.pages * (report.package == package.number)}/{len(package.pages)}"
        words = "found", "unpacking", "ready", "switching", "on trial", "failed"
        return words[min(report.state, reports.FAILED)]

    def _show(self) -> None:
        self._outcome.states = {name: self._state(name) for name in self._design.network.ids}
        self._watch(self._outcome.states)

    # The stages

    def _checked_keys(self) -> Signer:
        folder, key = self._project.folder, existing_key(self._project.folder)
        if key and stored_name("key", key) != self._caller.key:
            raise BoardError(
                self._caller.line.port,
                f"this board has another key than {folder / KEY_FILE}. It belongs to another project, or the "
                "key has changed. A key does not travel by radio: deploy every board by cable.",
            )
        if not self._releases.signer:
            where = (
                "Git does not carry that file: copy it from the folder that first deployed. If it is lost,"
            )
            raise FieldmeshError(
                f"{folder / SIGNING_KEY_FILE} is missing, and boards take only what that key has signed. "
                f"{where if had_key(folder, SIGNING_KEY_FILE) else 'To make one,'} deploy every board by "
                "cable."
            )
        return self._releases.signer

    def _find(self) -> None:
        caller, census, now = self._caller, self._census, self._caller.line.now
        quiet_s = _QUIET_S + 30 * caller.round_s
        wait_s = quiet_s + 1.2 * caller.sleep_s if self._wait_s is None else self._wait_s
        waking = f" They sleep, so that can take {wait_s:.0f} s." if caller.sleep_s else ""
        self._tell(f"Calling the nodes.{waking}")
        end, count = now() + wait_s, 0
        while caller.mac not in census.boards or (census.unheard() and now() < end):
            caller.step()
            if len(census.boards) > count and self._wait_s is None:
                end, count = max(end, now() + quiet_s), len(census.boards)

    def _check(self, due: list[str], signer: Signer) -> None:
        problems, trusted = [], stored_name("signer", signer.public)
        if others := [name for name in due if self._census.of(name).names.get("signer") != trusted]:
            text = (
                f"not deployed with {self._project.folder / SIGNING_KEY_FILE}, and so cannot take what it "
                "signs. Deploy by cable, or copy that file from the folder that deployed."
            )
            problems.append(about_nodes(others, text))
        for name in due:
            node, chip = self._design.network.ids.index(name), self._census.of(name).chip
            mismatch, refused = chip_mismatch(self._project, self._design, node, chip)
            if mismatch:
                (problems if refused else self._outcome.warnings).append(about_nodes([name], mismatch))
        self._stop_for(problems)

    def _pack(self, due: list[str], signer: Signer) -> Signed:
        self._check(due, signer)
        book = self._ledger
        keep_design(self._project, self._design)
        for name in due:
            book.keep_listing(self._release(name))
        packer = Packer([(self._census.of(name), self._release(name)) for name in due], book.listing)
        boards = self._census.boards.values()
        least = max(max(report.floor + 1, report.package) for report in boards)
        if least > max(ledger.clock(), book.number) + _YEAR_S:
            ahead = [report.name for report in boards if max(report.floor + 1, report.package) == least]
            text = (
                "its release is dated over a year after today. Set this computer's clock. If that is right, "
                "erase the board with `fieldmesh flash`, and deploy it."
            )
            self._stop_for([about_nodes(ahead, text)])
        resumed = book.content == packer.digest and book.number >= least
        number = book.number if resumed else max(ledger.clock(), least + 1, book.number + 1)
        book.note_package(number, packer.digest)
        package = self._package = packer.signed(number, signer)
        self._targets, size = due, len(package.pages) * PAGE_BYTES
        self._outcome.sent_bytes += size
        verb = "Going on with" if resumed else "Sending"
        self._tell(f"{verb} {size / 1000:.1f} kB for {counted(len(due), 'node')}. They measure meanwhile.")
        return package

    def _spread(self, package: Signed) -> None:
        census, now = self._census, self._caller.line.now
        seen, moved_at = set[tuple[str, str]](), now()  # a node that comes and goes makes no progress

        def is_ready(report: Report) -> bool:
            return report.state == reports.READY and report.package == package.number

        while late := [n for n in self._targets if not (is_ready(census.of(n)) or self._needs_nothing(n))]:
            self._caller.step(package)
            remedy = "Deploy it by cable, or switch it off and run the command again."
            failed = {n: census.of(n).trouble for n in late if census.of(n).state == reports.FAILED}
            self._stop_for(
                [about_nodes([n], f"cannot take the update ({why}). {remedy}") for n, why in failed.items()]
            )
            if not seen.issuperset(self._outcome.states.items()):
                seen, moved_at = seen.union(self._outcome.states.items()), now()
            elif now() - moved_at > _STALLED_S:
                text = (
                    f"nothing has arrived for {_STALLED_S:.0f} s. Check the radio on the way there, and run "
                    "the command again: it goes on from here."
                )
                if any(census.of(name).paused for name in late):
                    text += " A board may also have too little memory for any update: deploy that by cable."
                self._stop_for([about_nodes(late, text)])

    def _switch(self, package: Signed) -> None:
        caller, census = self._caller, self._census
        ready = [name for name in self._targets if not self._needs_nothing(name)]
        absent = [name for name, state in self._outcome.states.items() if state in (UNHEARD, LOST)]
        channel = self._design.board(0)["channel"]
        if absent and channel != caller.channel:
            text = (
                f"no answer, and no later update could reach channel {caller.channel} from channel "
                f"{channel}. Switch the board on, or exclude its node."
            )
            self._stop_for([about_nodes(absent, text)])
        if not ready:
            return
        for design in sorted({census.of(name).design for name in ready} - {self._design.id}):
            self._tell(
                f"What was measured under design {design} and not collected stays in each node's own log, "
                f"until newer records push it out. `fieldmesh collect` with --design {design} fetches it."
            )
        self._tell(f"Switching {counted(len(ready), 'node')} at the end of an epoch.")
        hops = max(report.hops for report in census.boards.values() if report.hops != reports.NO_ROUTE)
        switch_at = caller.line.now() + (hops + 3) * max(0.6, 4 * caller.round_s)
        self._ordered |= dict.fromkeys(ready, package.number)
        give_up_at = switch_at + _SILENT_S + 2 * caller.interval_s

        def is_awaited(name: str) -> bool:
            undecided = name in ready and not (self._is_current(name) or self._went_back(name))
            # One that was ready and does not answer is restarting. One that answers has missed the order.
            missed = census.heard_at[census.nodes[name]] > give_up_at
            return self._is_switching(name) or (undecided and not missed)

        self._await(is_awaited, package, switch_at)

    def _await(
        self, is_awaited: Callable[[str], bool], package: Signed | None = None, switch_at: float | None = None
    ) -> None:
        while any(is_awaited(name) and not self._is_silent(name) for name in list(self._census.nodes)):
            self._caller.step(package, switch_at)

    def _stop_for(self, problems: list[str]) -> None:
        if problems:
            raise_all([*problems[:19], f"No {'further ' * self.has_ordered}node has been switched."])
