"""The command `update`."""

import math
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Annotated

import typer
from rich.columns import Columns
from rich.text import Text

from fieldmesh.errors import FieldmeshError
from fieldmesh.wording import command_line, counted, listed
from fieldmesh_cli.projects import ProjectPath, load_and_design
from fieldmesh_cli.terminal import err, show_table, warn
from fieldmesh_cli.terminal import out as screen

if TYPE_CHECKING:
    from fieldmesh.contract import Design
    from fieldmesh.fleet.update.line import CableLine
    from fieldmesh.live.hatch import GatewayLine
    from fieldmesh.project import Project

_PRINT_EVERY_S = 2.0


def update(
    project: ProjectPath,
    port: Annotated[
        str | None,
        typer.Option(
            "--port", metavar="PORT", help="Any one board's serial port. Not needed while `serve` runs."
        ),
    ] = None,
    wait: Annotated[
        float | None,
        typer.Option(metavar="S", min=0, help="Look for nodes that do not answer for this long."),
    ] = None,
) -> None:
    """Bring the whole network to the project, over the air. Exits with 1 if a node is left behind."""
    from fieldmesh.fleet import waking
    from fieldmesh.fleet.update.outcome import UP_TO_DATE, UPDATED
    from fieldmesh.fleet.update.rollout import Rollout

    if wait is not None and math.isnan(wait):
        raise FieldmeshError("--wait needs a number, such as 60.")
    loaded, design = load_and_design(project)
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    with _watching() as watch:
        rollout = Rollout(loaded, design, wait, screen.print, watch)
        try:
            with closing(_line(loaded, design, port)) as line:
                outcome = rollout.run(line)
        except KeyboardInterrupt:
            again = command_line("update", project, *(["--port", port] if port else []))
            raise FieldmeshError(
                f"Interrupted. The nodes switch all the same, and `{again}` shows how that went."
                if rollout.has_ordered
                else f"Interrupted, and no node has been switched. `{again}` goes on from here."
            ) from None
        finally:
            signal.signal(signal.SIGTERM, before)
    if port:
        waking.remember([port], waking.sleep_s(design))
    show_table([["node", "state"], *map(list, outcome.states.items())])
    warn(outcome.warnings)
    for problem in outcome.problems:
        err.print(problem, style="red")
    current = sum(state in (UPDATED, UP_TO_DATE) for state in outcome.states.values())
    summary = f"Design {design.id} runs on {current} of {counted(len(design.network), 'node')}."
    if outcome.problems:
        raise FieldmeshError(summary)
    screen.print(summary if outcome.sent_bytes else f"{summary} Nothing had to be sent.")


def _line(project: "Project", design: "Design", port: str | None) -> "CableLine | GatewayLine":
    from fieldmesh.fleet import waking
    from fieldmesh.fleet.update.line import CableLine
    from fieldmesh.live.bulletin import is_served
    from fieldmesh.live.hatch import GatewayLine

    if is_served(folder := project.folder / "runs"):
        err.print("Through the running `fieldmesh serve`.")
        return GatewayLine(folder)
    if not port:
        raise FieldmeshError("Name a board with --port PORT. `fieldmesh scan` lists the ports.")
    waking.wake_boards([port], waking.sleep_s(design))
    return CableLine(port)


@contextmanager
def _watching() -> Iterator[Callable[[dict[str, str]], None]]:
    """Every node's state on a terminal, and otherwise a line now and then for those that have changed."""
    from rich.live import Live

    printed: dict[str, str] = {}
    printed_at = time.monotonic()

    def show(states: dict[str, str]) -> None:
        live.update(
            Columns([Text.assemble((name, "bold"), f" {state:16}") for name, state in states.items()])
        )

    def log(states: dict[str, str]) -> None:
        nonlocal printed_at
        if time.monotonic() < printed_at + _PRINT_EVERY_S:
            return
        printed_at, changed = time.monotonic(), dict[str, list[str]]()
        for name, state in states.items():
            if printed.get(name) != state:
                changed.setdefault(state, []).append(name)
        printed.update(states)
        for state, names in changed.items():
            screen.print(f"  {state}: {listed(names, shown=len(names))}")

    if screen.is_terminal:
        with Live(Text(), console=screen, transient=True) as live:
            yield show
    else:
        yield log
