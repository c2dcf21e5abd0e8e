"""The command `replay`."""

from pathlib import Path
from typing import Annotated

import typer

from fieldmesh_cli.terminal import out, warn


def replay(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="From --log-inputs, or a test's log_inputs.")],
    task: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The node's half of a task of your own.")
    ] = None,
) -> None:
    """Run a node's logged inputs again, and name the first difference."""
    from fieldmesh_hil.emulator.rerun import rerun

    found = rerun(log, task)
    if found.cut_short:
        warn([f"{log} lacks its end, and was replayed as far as it goes."])
    precision = "single" if found.single else "double"
    out.print(
        f"Node {found.node}, in {precision} precision: {found.frames} frames taken in, "
        f"{found.rounds} rounds of work alike."
    )
    if parting := found.parting:
        out.print(
            f"Another firmware made this log, and the one here works differently from epoch {parting.epoch}, "
            f"round {parting.round} on ({parting.text}). That shows no fault in the node. To judge the rest, "
            "replay the log with the release that made it."
        )
        raise typer.Exit(2)
    if difference := found.difference:
        out.print(f"First difference: epoch {difference.epoch}, round {difference.round}: {difference.text}.")
        raise typer.Exit(1)
    out.print("No difference." if found.rounds else "No difference, but the log ends before any work began.")
