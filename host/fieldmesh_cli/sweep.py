"""The command `sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from fieldmesh_cli.emulate import Engine
from fieldmesh_cli.projects import ProjectPath
from fieldmesh_cli.terminal import err, progress_bar, warn
from fieldmesh_cli.terminal import out as screen

_MOST_LINES = 40
_MOST_TROUBLES = 5


def sweep(
    project: ProjectPath,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the table and the plot.")],
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUES", help="Like network.loss=0,0.1,0.3 or 0:0.5:0.1. May be repeated."),
    ] = None,
    seeds: Annotated[
        int, typer.Option(metavar="N", min=1, max=100_000, help="Run each combination on seeds 0 to N-1.")
    ] = 3,
    engine: Annotated[
        Engine, typer.Option(help="firmware: real kernels and frames. model: whole arrays, far quicker.")
    ] = Engine.firmware,
    first: Annotated[int, typer.Option(metavar="I", min=0, help="First row of readings, from 0.")] = 0,
    epochs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="How many rows; all by default.")
    ] = None,
    faults: Annotated[Path | None, typer.Option(metavar="FILE", help="A schedule of faults.")] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Local processes; one per core by default.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
) -> None:
    """Emulate every combination of some project keys' values. Run it again to resume."""
    from fieldmesh.errors import FieldmeshError
    from fieldmesh_hil.sweep import driver, grid, table

    try:
        with progress_bar() as progress:
            outcome = driver.sweep(
                project,
                grid.parse(vary or []),
                out,
                seeds=range(seeds),
                engine=engine.value,
                first=first,
                epochs=epochs,
                faults=faults,
                workers=workers,
                scheduler=scheduler,
                progress=progress,
                warn=lambda text: warn([text]),
            )
    except KeyboardInterrupt:
        err.print(f"The points done so far are kept in {out}. Run the same command again to resume.")
        raise

    rows, troubles = outcome.rows, table.troubles(outcome.rows)
    _show(table.summary(rows))
    warn(f"{status}{values and ' ' + values}: {why}" for values, status, why in troubles[:_MOST_TROUBLES])
    if len(troubles) > _MOST_TROUBLES:
        warn([f"{len(troubles) - _MOST_TROUBLES} more did not run. The table gives the reasons."])
    kept = f", {outcome.reused} of them kept from before" if outcome.reused else ""
    screen.print(f"Wrote {outcome.table} and {outcome.plot}. Points: {len(rows)}{kept}.")
    if failed := sum(row.status == "failed" for row in rows):
        raise FieldmeshError(f"{failed} of {len(rows)} points failed. Run this again to retry only those.")
    if all(row.status == "refused" for row in rows):
        raise FieldmeshError("Every point was refused, for the reasons above.")


def _show(lines: list[list[str]]) -> None:
    shown = lines[: 1 + _MOST_LINES]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    for line in shown:
        text = "  ".join(map(str.ljust, line, widths)).rstrip()
        screen.print(text, style="bold" if line is lines[0] else None)
    if len(shown) < len(lines):
        screen.print(f"and {len(lines) - len(shown)} more")
