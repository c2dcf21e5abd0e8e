"""How an update has ended for each node, and what to tell the user of those that it left behind."""

from dataclasses import dataclass, field

from fieldmesh.fleet.ledger import Ledger
from fieldmesh.fleet.roster import Roster
from fieldmesh.fleet.update.census import Census
from fieldmesh.wording import listed

UP_TO_DATE, UPDATED, UNDONE, UNHEARD, LOST = "up to date", "updated", "went back", "not heard", "fell silent"
ONE_LAST_CABLE = "firmware from before updates over the air, and needs one last `fieldmesh deploy` by cable"
_SHOWN = 60


def about_nodes(names: list[str], text: str) -> str:
    return f"Node{'s' * (len(names) > 1)} {listed(names, shown=_SHOWN)}: {text}"


@dataclass
class Outcome:
    states: dict[str, str] = field(default_factory=dict)  # by node id, in a few words
    sent_bytes: int = 0  # the size of the packages
    problems: list[str] = field(default_factory=list)  # each with its remedy; none if every node is current
    warnings: list[str] = field(default_factory=list)

    def explain(self, census: Census, roster: Roster, ledger: Ledger) -> None:
        """Fills in the problems and warnings, once the states are final."""
        again = "run `fieldmesh update` again."

        def problem(name: str, state: str) -> str:
            if state == UNDONE:
                return f"went back to the earlier release ({census.of(name).trouble}). Mend that, and {again}"
            if state != UNHEARD:
                return f"answered at first, but not that the new release runs. Check the power, and {again}"
            macs = roster.macs_of(name)
            if not macs and roster.has_boards():
                return "not heard, and this folder knows no board of that id. Deploy one by cable."
            if macs and not ledger.updatable.intersection(macs):
                return f"not heard. If the board is on, it has {ONE_LAST_CABLE}."
            return f"not heard. Check the power and the radio, also of the nodes on the way, and {again}"

        sharing: dict[str, list[str]] = {}
        for name, state in self.states.items():
            if state not in (UPDATED, UP_TO_DATE):
                sharing.setdefault(problem(name, state), []).append(name)
        self.problems = [about_nodes(names, text) for text, names in sharing.items()]
        if paused := [name for name in self.states if name in census.nodes and census.of(name).paused]:
            text = "too little memory to measure during an update, so these epochs are missing."
            self.warnings.append(about_nodes(paused, text))
        self.warnings += [
            f"The board {report.mac}, which calls itself node {report.name}, has been removed or replaced, "
            "and is left as it is. Switch it off, or deploy it as another node."
            for report in census.strangers()
        ]
