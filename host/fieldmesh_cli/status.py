"""The command `status`."""

import math
from typing import Annotated

import typer

from fieldmesh.errors import FieldmeshError
from fieldmesh_cli.deploy import Ports, project_as_deployed
from fieldmesh_cli.projects import ProjectPath
from fieldmesh_cli.terminal import err, show_table
from fieldmesh_cli.terminal import out as screen


def status(
    project: ProjectPath,
    port: Ports = None,
    seconds: Annotated[
        float | None, typer.Option(metavar="S", min=0, help="Wait no longer than this for the next epoch.")
    ] = None,
) -> None:
    """Show the whole network from one cable, and what needs attention. Exits with 1 if anything does."""
    from fieldmesh.live.status import network_status

    if seconds is not None and math.isnan(seconds):
        raise FieldmeshError("--seconds needs a number, such as 60.")
    found = network_status(*project_as_deployed(project), port or (), seconds, err.print)
    if found.table:
        show_table(found.table)
        screen.print()
    screen.print("Needs attention:" if found.attention else "Nothing needs attention.")
    for text in found.attention:
        screen.print(f"- {text}", style="yellow")
    if found.attention:
        raise typer.Exit(1)
