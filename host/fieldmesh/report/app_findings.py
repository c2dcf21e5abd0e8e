"""What went wrong in the user's app over a run: a sentence for each fault, however often it came."""

from collections import defaultdict

from fieldmesh.runs import Run
from fieldmesh.runs.app_records import AppFault
from fieldmesh.wording import SHOWN, counted, listed


def app_findings(run: Run) -> list[tuple[str, bool]]:
    """Each with whether it is good news."""
    app = run.design.app
    if app and run.about.get("source") == "model":
        return [(f"The engine model does not run {app.paths[0]}. To try it, use --engine firmware.", True)]
    alike: dict[tuple[str, str], list[AppFault]] = defaultdict(list)
    for fault in run.app_faults():
        alike[fault.place, fault.kind].append(fault)
    found = [(_sentence(faults), False) for faults in list(alike.values())[: 2 * SHOWN]]
    if len(alike) > len(found):
        found.append((f"The app had {counted(len(alike) - len(found), 'other fault')}.", False))
    return found


def _sentence(faults: list[AppFault]) -> str:
    first, nodes = faults[0], list(dict.fromkeys(fault.node for fault in faults))
    who = f"node{'s' * (len(nodes) > 1)} {listed(nodes)}"
    if first.kind == "suspended":
        epochs = counted(len({fault.epoch for fault in faults}), "epoch")
        return f"{first.place}: the app was suspended in {epochs} on {who}, since it had held a node up."
    when = f"{len(faults):,} times, first in" if faults[1:] else "in"
    return f"{first.place}: the app {first.what} ({who}; {when} epoch {first.epoch}). {first.remedy}"
