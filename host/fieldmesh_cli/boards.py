"""The commands `scan`, `survey` and `selftest`."""

from pathlib import Path
from typing import Annotated

import typer

from fieldmesh.errors import FieldmeshError
from fieldmesh.wording import command_line
from fieldmesh_cli.deploy import NodeIds, Ports, Yes, may_replace_main, need_ports, report_failures
from fieldmesh_cli.projects import Overwrite, ProjectPath
from fieldmesh_cli.terminal import err, progress_bar, show_table, warn
from fieldmesh_cli.terminal import out as screen


def scan(
    port: Ports = None,
    wait: Annotated[
        float, typer.Option(metavar="SECONDS", min=0, help="The period of boards that may be asleep.")
    ] = 0,
) -> None:
    """List the boards that are plugged in. A node keeps running; any other program is restarted."""
    from fieldmesh.fleet.scan import scan_ports

    found = scan_ports(port or (), wait)
    if found.boards:
        rows = [("port", "MAC", "chip", "MicroPython", "node", "design", "state")]
        rows += [
            (b.port, b.mac, b.chip, b.micropython, b.node or "-", b.design or "-", b.state)
            for b in found.boards
        ]
        show_table(rows)
    warn(found.clashes)
    for usb in found.skipped:
        screen.print(
            f"{usb.name} ({usb.description}) does not look like an ESP32. To try it, name it with --port."
        )
    if port:
        report_failures(found.failed, "No board on")
    for message in found.failed.values():
        err.print(message, style="yellow")
    if not found.boards and not found.failed:
        screen.print(
            "No board found. Plug one in with a cable that carries data; on Windows and macOS its USB chip "
            "may need a driver. Virtual boards are not searched for: name them with --port."
        )


def survey(
    project: ProjectPath,
    port: Ports = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Default: the project's `links`, or links.csv beside it."),
    ] = None,
    frames: Annotated[
        int, typer.Option(metavar="N", min=10, max=10_000, help="Probes from each board.")
    ] = 200,
    install: Annotated[
        bool, typer.Option("--install", help="Only put the survey on the boards, to run away from the cable.")
    ] = False,
    fetch: Annotated[
        bool, typer.Option("--fetch", help="Read an installed survey through one board.")
    ] = False,
    node: NodeIds = None,
    overwrite: Overwrite = False,
    yes: Yes = False,
) -> None:
    """Have the boards measure who hears whom. Writes a table of links."""
    from fieldmesh.fleet.survey import fetch_survey, install_survey, survey_boards
    from fieldmesh.project import load_project
    from fieldmesh.project.outputs import check_output, sparing

    ports = need_ports(port)
    if install and fetch:
        raise FieldmeshError("Run --install first, put the boards in their places, and then run --fetch.")
    loaded = load_project(project)
    if install:
        outcome = install_survey(
            loaded, ports, nodes=node or (), frames=frames, confirm=may_replace_main(yes)
        )
        for name, board in outcome.boards.items():
            screen.print(f"{name}: node {board} runs the survey")
        warn(outcome.warnings)
        report_failures(outcome.failed, "Not installed")
        fetching = command_line("survey", project, "--fetch", "--port", ports[0])
        screen.print(f"Power every board in its place. Then: {fetching}")
        return

    network = loaded.settings.network
    named = (
        loaded.folder / network.links if network.links and network.links.lower().endswith(".csv") else None
    )
    out = out or named or loaded.folder / "links.csv"
    with sparing(loaded):
        check_output(out, overwrite, links=True)
    with progress_bar() as progress:
        if fetch:
            outcome = fetch_survey(loaded, ports, progress)
        else:
            outcome = survey_boards(loaded, ports, nodes=node or (), frames=frames, progress=progress)
    if not outcome.delivery:
        report_failures(outcome.failed, "Nothing was measured. Not surveyed")
        raise FieldmeshError("No other board was heard. Check that they have power, and move them closer.")
    with sparing(loaded):
        if kept := outcome.write(out):
            screen.print(f"The earlier {out.name} is kept as {kept}.")
    ports_of = {name: f" on {where}" for where, name in outcome.boards.items()}
    for name in outcome.ids:
        shares = [share for (_, receiver), share in outcome.delivery.items() if receiver == name and share]
        if name not in outcome.absent:
            span = " to ".join(dict.fromkeys(f"{end(shares, default=0):.0%}" for end in (min, max)))
            quality = f", {span} of their frames" if shares else ""
            screen.print(f"node {name}{ports_of.get(name, '')} hears {len(shares)} of the others{quality}")
    if outcome.absent:
        warn([f"These nodes were not measured, and have no links: {', '.join(outcome.absent)}."])
    if network.loss:
        warn(
            [
                f"The project's loss = {network.loss:g} counts on top of these measurements. Lower or "
                "remove it."
            ]
        )
    place = " in place of range_m" if network.range_m else ""
    use = (
        ""
        if named and named.resolve() == out.resolve()
        else f' Set links = "{out.name}" under [network]{place}.'
    )
    screen.print(f"Wrote {out}.{use} Next: {command_line('design', project)}")
    report_failures(outcome.failed, "Not surveyed")


def selftest(
    port: Annotated[str, typer.Option("--port", metavar="PORT", help="The board's serial port.")],
    project: Annotated[
        Path | None, typer.Argument(metavar="[PROJECT]", help="Time this project's busiest node.")
    ] = None,
    save_profile: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a board profile with the measured speed.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Check on a board what Fieldmesh assumes, and time a round."""
    from fieldmesh.fleet.selftest import Check, selftest
    from fieldmesh.project import load_project
    from fieldmesh.project.outputs import check_output, sparing

    def show(check: Check) -> None:
        mark = "ok" if check.passed else "FAIL"
        screen.print(f"{mark:4}  {check.name:11}  {check.text}", style=None if check.passed else "red")

    loaded = load_project(project) if project else None
    with sparing(loaded):
        if save_profile:
            check_output(save_profile, overwrite)
        checks = selftest(port, loaded, show, save_profile)
    if save_profile:
        screen.print(f"Wrote {save_profile}. To design with it, give its path as profile under [board].")
    if failed := [check.name for check in checks if not check.passed]:
        raise FieldmeshError(f"{port}: not as assumed: {', '.join(failed)}.")
    screen.print("The board is as Fieldmesh assumes.")
