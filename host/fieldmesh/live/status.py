"""The whole network at this moment: each node's latest result, and what needs attention."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from fieldmesh.contract import Design, HostTask, Inputs
from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet import Collector
from fieldmesh.fleet.collected import task_and_inputs
from fieldmesh.live.archive import Archive
from fieldmesh.live.bulletin import Bulletin, is_served, read_bulletin
from fieldmesh.live.notices import Notices
from fieldmesh.project import Project
from fieldmesh.provision.build import STATE_FOLDER
from fieldmesh.report.findings import network_findings, result_findings
from fieldmesh.runs import Run
from fieldmesh.runs.joined import Joined
from fieldmesh.runs.score import REASONS
from fieldmesh_node import record

_EPOCHS = 17  # that are looked at: a node repeats a lasting fault within so many
_GRACE_S = 10.0  # for the other nodes' results, once the first has come
_LINGER_S = 1.0  # for the records that follow a result
_ROLL_BYTES = 100_000_000


@dataclass(frozen=True)
class NetworkStatus:
    table: list[list[str]]  # a heading, and a row for each node; empty if no design is known yet
    attention: list[str]  # each with its remedy


def network_status(
    project: Project,
    design: Design | None,
    ports: Sequence[str],
    seconds: float | None = None,
    say: Callable[[str], None] = lambda text: None,
) -> NetworkStatus:
    """From a running gateway if there is one. Otherwise it listens for one epoch, or `seconds` at most."""
    folder = project.folder / "runs"
    if is_served(folder):
        say("Through the running `fieldmesh serve`.")
        bulletin = read_bulletin(folder)
    elif ports:
        folder = project.folder / STATE_FOLDER / "status"
        bulletin = _listen(project, design, ports, folder, seconds, say)
    else:
        raise FieldmeshError("Name a board with --port PORT. `fieldmesh scan` lists the ports.")
    paths = [path for name in bulletin.runs if (path := folder / name).exists()]
    if not paths:
        return NetworkStatus([], bulletin.troubles or ["No record has come yet. Try again after an epoch."])
    with Run(paths[-1], check=False) as run:
        deployed = run.design
    attention = list(bulletin.troubles)
    if design and design.id != deployed.id:
        attention.append(
            f"The boards run design {deployed.id}, and the project now gives {design.id}. Run `fieldmesh "
            "update`, or undo the edit."
        )
    return _judge(paths, task_and_inputs(project, deployed)[0], bulletin.overdue, attention)


def _listen(
    project: Project,
    design: Design | None,
    ports: Sequence[str],
    folder: Path,
    seconds: float | None,
    say: Callable[[str], None],
) -> Bulletin:
    """Records that reach a cable leave the nodes' queues, so they are kept as a gateway keeps them."""
    archives: list[Archive] = []
    notices = Notices(lambda text: None)
    with ExitStack() as stack:

        def keep(design: Design, task: HostTask, inputs: Inputs | None, afresh: bool = False) -> Archive:
            archives.append(
                Archive(folder, project, design, task, inputs, "boards", _ROLL_BYTES, notices, afresh)
            )
            stack.callback(archives[-1].close)
            return archives[-1]

        collector = stack.enter_context(Collector(project, design, ports, keep))
        if not collector.listening:
            raise FieldmeshError("\n".join(collector.failed.values()))
        # Nodes repeat their faults in the first epoch that they begin with a cable in reach.
        wanted = max(remote.status().resume for remote in list(collector.remotes.values()))
        epoch_s, count = collector.design.timing.epoch_s, len(collector.design.network)
        say(f"Waiting for the next epoch. One comes every {epoch_s:.3g} s.")
        end = time.monotonic() + (3 * epoch_s + 3 * _GRACE_S if seconds is None else seconds)
        fresh: set[int] = set()
        while time.monotonic() < end or collector.fetching:
            collector.pump()
            archives[-1].commit()
            fresh = {node for node, epoch in archives[-1].results.items() if epoch >= wanted}
            if fresh:
                end = min(end, time.monotonic() + (_LINGER_S if len(fresh) == count else _GRACE_S))
        troubles = [*collector.failed.values(), *notices.troubles.values()]
        if not collector.remotes:
            troubles.append("The cable was lost. Plug the board in again.")
    # If the time was too short for a new epoch, the one before it will do.
    recent = {node for node, epoch in archives[-1].results.items() if epoch >= wanted - 2}
    overdue = sorted(set(range(count)) - (fresh or recent))
    return Bulletin([path.name for path in archives[-1].paths], overdue, troubles)


@contextmanager
def _excerpt(paths: Sequence[Path], task: HostTask, last: int | None, count: int) -> Iterator[Run]:
    """So many epochs up to `last`, or up to the newest."""
    with ExitStack() as stack:
        runs = [stack.enter_context(Run(path, task, check=False)) for path in paths]
        last = max(run.span.stop for run in runs) - 1 if last is None else last
        excerpt = stack.enter_context(Joined(runs[0], task, range(max(0, last - count + 1), last + 1)))
        for run in runs[1:]:
            excerpt.add(run)
        yield excerpt


def _judge(paths: Sequence[Path], task: HostTask, overdue: list[int], attention: list[str]) -> NetworkStatus:
    with _excerpt(paths, task, None, _EPOCHS) as recent:
        network = recent.design.network
        latest = {
            node: epoch.number
            for epoch in recent.epochs()
            for node in range(len(network))
            if epoch.status[node] >= 0
        }
        table = _table(recent, latest, overdue)
    # An epoch whose results are still coming in would look like a fault.
    last = min((number for node, number in latest.items() if node not in overdue), default=None)
    with _excerpt(paths, task, last, _EPOCHS) as recent:
        found, explained = network_findings(recent), recent.silent_at_end()
    if last is not None:
        with _excerpt(paths, task, last, 1) as newest:
            found += result_findings(newest)
    if missing := [node for node in overdue if node not in explained]:
        attention.append(
            f"No current result has come from {network.names(missing)}. Check the power and the radio, also "
            "of the nodes on the way to the cable."
        )
    return NetworkStatus(table, attention + [finding.text for finding in found if not finding.good])


def _table(run: Run, latest: dict[int, int], overdue: list[int]) -> list[list[str]]:
    parts, volts = run.by_quantity, run.latest_volts()
    heading = ["node", "epoch"]
    for quantity, part in parts.items():
        names = "reading", part.design.blueprint.names[0]
        heading += [f"{name}:{quantity}" if len(parts) > 1 else name for name in names]
    table = [[*heading, *["battery"] * bool(volts), "state"]]
    for node, name in enumerate(run.design.network.ids):
        cells, state = ["-"] * (len(heading) - 1), "no result"
        if node in latest:
            cells = [str(latest[node])]
            for epoch in (part.epoch(latest[node]) for part in parts.values()):
                reading = epoch.readings[node, 0] if epoch.readings.shape[1] == 1 else math.nan
                cells += [
                    f"{value:.5g}" if math.isfinite(value) else "-"
                    for value in (reading, epoch.values[node, 0])
                ]
            status = int(run.epoch(latest[node]).status[node])
            state = "settled" if status == record.SETTLED else f"unsettled: {REASONS.get(status, status)}"
        battery = [f"{volts[node]:.2f} V" if node in volts else "-"] * bool(volts)
        table.append([name, *cells, *battery, "overdue" if node in overdue and node in latest else state])
    return table
