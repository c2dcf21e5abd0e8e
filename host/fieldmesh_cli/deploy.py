"""The commands `deploy` and `collect`."""

import contextlib
import math
import signal
import sys
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from threading import Lock
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Table
from rich.text import Text

from fieldmesh.errors import FieldmeshError
from fieldmesh.progress import Progress
from fieldmesh.wording import command_line
from fieldmesh_cli import results
from fieldmesh_cli.projects import Overwrite, ProjectPath, load_and_design
from fieldmesh_cli.terminal import err, progress_bar, warn
from fieldmesh_cli.terminal import out as screen

if TYPE_CHECKING:
    from fieldmesh.contract import Design
    from fieldmesh.fleet import Collector
    from fieldmesh.fleet.collect import Latest
    from fieldmesh.project import Project

Ports = Annotated[
    list[str] | None, typer.Option("--port", metavar="PORT", help="A board's serial port. Repeat for more.")
]
NodeIds = Annotated[
    list[str] | None,
    typer.Option("--node", metavar="ID", help="The node that a board is to be; one for each --port."),
]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Replace a main.py that is not Fieldmesh's, unasked.")]

_STATES = (
    "settled",
    "still moving",
    "neighbour silent",
    "ran away",
    "left out",
    "missed rounds",
    "too few readings",
    "inexact",
)


def need_ports(ports: list[str] | None) -> list[str]:
    if not ports:
        raise FieldmeshError("Name each board with --port PORT. `fieldmesh scan` lists the ports.")
    return ports


def report_failures(failed: dict[str, str], what: str) -> None:
    for message in failed.values():
        err.print(message, style="red")
    if failed:
        raise FieldmeshError(f"{what}: {', '.join(failed)}.")


def may_replace_main(yes: bool) -> Callable[[list[str]], bool]:
    def confirm(ports: list[str]) -> bool:
        if yes or not (sys.stdin and sys.stdin.isatty()):
            return yes
        try:
            return typer.confirm(
                f"The main.py on {', '.join(ports)} is not Fieldmesh's. Replace it, keeping a copy?"
            )
        except typer.Abort:
            typer.echo()
            return False

    return confirm


@contextlib.contextmanager
def _uploading() -> Iterator[Progress]:
    """A progress bar that appears only with the first upload, so that it cannot cover a question."""
    with contextlib.ExitStack() as stack:
        lock = Lock()
        bars: list[Progress] = []

        def tell(what: str, done: float, total: float) -> None:
            with lock:
                if not bars:
                    bars.append(stack.enter_context(progress_bar()))
                bars[0](what, done, total)

        yield tell


def deploy(
    project: ProjectPath,
    port: Ports = None,
    node: NodeIds = None,
    first: Annotated[
        int | None,
        typer.Option(metavar="I", min=0, help="Clear the logs and begin at this epoch (or row of readings)."),
    ] = None,
    yes: Yes = False,
    new_key: Annotated[
        bool,
        typer.Option(
            "--new-key", help="Replace a lost network.key or update.key. Every board must then be deployed."
        ),
    ] = False,
) -> None:
    """Put the project on boards, and start them."""
    from fieldmesh.fleet import deploy_boards

    ports = need_ports(port)
    loaded, design = load_and_design(project)
    with _uploading() as progress:
        outcome = deploy_boards(
            loaded,
            design,
            ports,
            nodes=node or (),
            first=first,
            confirm=may_replace_main(yes),
            progress=progress,
            new_key=new_key,
            tell=lambda text: warn([text]),
        )
    for board in outcome.boards:
        sent = f"{board.sent_bytes / 1000:.1f} kB sent" if board.sent_bytes else "up to date"
        source = "" if board.compiled else ", as source"
        kept = f"; its main.py is kept as {board.saved_main}" if board.saved_main else ""
        reads = f"; reads {board.reading}" if board.reading else ""
        screen.print(f"{board.port}: node {board.node} ({board.mac}), {sent}{source}{kept}{reads}")
    warn(outcome.warnings)
    report_failures(outcome.failed, "Not deployed")
    screen.print(f"Deployed design {design.id} to {len(outcome.boards)} of {len(design.network)} nodes.")
    names = (Path(f"boards-{number}.run" if number > 1 else "boards.run") for number in count(1))
    run = next(name for name in names if not name.exists())
    screen.print(f"Next: {command_line('collect', project, '--port', ports[0], '--out', run)}")


def _quantities(design: "Design", last: "Latest") -> Iterator[tuple[str, float | None, float, int]]:
    """The name, reading, value and status of each. A network's only quantity has no name."""
    from fieldmesh.contract.several import columns_of

    if not design.parts:
        yield "", last.reading, last.value, last.status
    for index, quantity in enumerate(design.parts):
        columns = columns_of(design, quantity)
        if math.isfinite(status := last.values.get(columns.stop, math.nan)):
            reading = last.readings[index] if last.readings else None
            yield quantity, reading, last.values.get(columns.start, math.nan), int(status)


def _table(collector: "Collector") -> Table:
    design, latest = collector.design, collector.latest
    ids, named = design.network.ids, next(iter(design.parts.values()), design).blueprint.names[0]
    table = Table(box=None, caption_justify="left")
    for title in ("node", "epoch", "reading", named, "state", "came at", ""):
        table.add_column(Text(title), justify="left" if title in ("node", "state") else "right")
    shown = max(1, (screen.height - 5) // (len(design.parts) or 1))
    for node, name in enumerate(ids[:shown]):
        cable = "cable" if name in collector.remotes else ""
        if (last := latest.get(node)) is None:
            table.add_row(Text(name), "", "", "", "no result yet", "", cable, style="dim")
            continue
        for quantity, reading, value, status in _quantities(design, last):
            read = "" if reading is None or math.isnan(reading) else f"{reading:.5g}"
            cells = (str(last.epoch), read, f"{value:.5g}", _state(status), last.time[11:19], cable)
            table.add_row(Text(f"{name} {quantity}".rstrip()), *cells, style="yellow" if status else None)
    more = f"{len(ids) - shown} more nodes. " if len(ids) > shown else ""
    fetching = "Fetching logs. " if collector.fetching else ""
    table.caption = f"{more}{fetching}Whole epochs: {len(collector.complete)}. Ctrl-C ends."
    return table


def _state(status: int) -> str:
    return _STATES[status] if status < len(_STATES) else "unsettled"


@contextlib.contextmanager
def _watching() -> Iterator[Callable[["Collector"], None]]:
    """A live table on a terminal, and otherwise a line for each node's newest result."""
    from rich.live import Live

    printed: dict[int, int] = {}
    notes = -1

    def watch(collector: "Collector") -> None:
        nonlocal notes
        if notes < 0:
            for message in collector.failed.values():
                err.print(message, style="red")
            epoch_s = collector.design.timing.epoch_s
            if collector.listening:
                screen.print(
                    f"Listening to node {', '.join(collector.remotes)}. Results come every {epoch_s:.3g} s."
                )
        for note in collector.notes[max(notes, 0) :]:
            screen.print(note, style="yellow")
        notes = len(collector.notes)
        if screen.is_terminal:
            live.update(_table(collector))
            return
        for node, last in sorted(collector.latest.items()):
            if printed.get(node) != last.epoch:
                printed[node] = last.epoch
                name = collector.design.network.ids[node]
                values = (
                    f"{quantity}  {value:.6g}  {_state(status)}".lstrip()
                    for quantity, _, value, status in _quantities(collector.design, last)
                )
                screen.print(f"{last.time}  epoch {last.epoch}  node {name}  {'  '.join(values)}")

    live = Live(Text(), console=screen)
    with live if screen.is_terminal else contextlib.nullcontext():
        yield watch


def project_as_deployed(path: Path) -> "tuple[Project, Design | None]":
    """What was deployed goes on measuring, even if this release would refuse to deploy it."""
    from fieldmesh.project import load_project

    try:
        return load_and_design(path)
    except FieldmeshError as error:
        project = load_project(path)
        warn([f"The project cannot be deployed as it is: {error}"])
        return project, None


def collect(
    project: ProjectPath,
    out: Annotated[Path, typer.Option(metavar="RUN", help="The run to write.")],
    port: Ports = None,
    seconds: Annotated[
        float | None, typer.Option(metavar="S", min=0, help="Stop after this long; by default at Ctrl-C.")
    ] = None,
    epochs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Stop once every node has reported N epochs.")
    ] = None,
    append: Annotated[bool, typer.Option("--append", help="Add to a run of the same design.")] = False,
    overwrite: Overwrite = False,
    design_id: Annotated[
        str | None,
        typer.Option("--design", metavar="ID", help="Fetch what the logs hold of this earlier design."),
    ] = None,
) -> None:
    """Gather a running network's results into a run. One cable reaches every node."""
    from fieldmesh.fleet import collect_run
    from fieldmesh.project.outputs import check_output, sparing

    ports = need_ports(port)
    if seconds is not None and math.isnan(seconds):
        raise FieldmeshError("--seconds needs a number, such as 60.")
    if append and overwrite:
        raise FieldmeshError("--append keeps the run and --overwrite replaces it. Give one of them.")
    with sparing(project):
        check_output(out, run=True)
    if out.is_file() and not (append or overwrite):
        raise FieldmeshError(f"{out} exists already. Choose another name, or pass --append or --overwrite.")
    loaded, design = project_as_deployed(project)
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # a service ends as Ctrl-C does
    try:
        with _watching() as watch:
            collector = collect_run(
                loaded,
                design,
                ports,
                out,
                seconds=seconds,
                epochs=epochs,
                overwrite=overwrite,
                append=append,
                design_id=design_id,
                watch=watch,
            )
            watch(collector)
    finally:
        signal.signal(signal.SIGTERM, before)
    asked, out = out, collector.path or out
    if collector.latest or append:
        results.show_outcome(out)
        screen.print(f"Wrote {out}. Next: {command_line('report', out, '--out', out.with_suffix('.html'))}")
    elif collector.listening:
        epoch_s = collector.design.timing.epoch_s
        warn([f"{out} holds no result yet. An epoch takes {epoch_s:.3g} s: collect for longer."])
    else:
        warn([f"{out} holds no result, as the logs have none of design {collector.design.id}."])
    if out != asked:
        raise FieldmeshError(
            f"{asked} cannot take epochs that are counted afresh, so they are in {out}. Append to that run "
            "from here on. `export` and `report` take both."
        )
    if collector.failed:
        raise FieldmeshError(f"Not collected from: {', '.join(collector.failed)}.")
