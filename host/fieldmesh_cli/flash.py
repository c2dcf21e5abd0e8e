"""fieldmesh flash"""

from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress, TaskID

from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet.flash import DEFAULT_BAUD, FoundChip, flash_boards
from fieldmesh.fleet.image import read_image, where_to_get
from fieldmesh.project.profiles import load_profile, shipped_profiles


def flash(
    image: Annotated[
        Path | None, typer.Argument(help="A MicroPython .bin file. Leave it out to see where to get one.")
    ] = None,
    port: Annotated[list[str] | None, typer.Option(help="A board's serial port. Repeat for more.")] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Erase without asking.")] = False,
    baud: Annotated[int, typer.Option(min=9600, help="Lower this if writing breaks off.")] = DEFAULT_BAUD,
    profile: Annotated[str | None, typer.Option(help="Your own profile, for a chip that has none.")] = None,
) -> None:
    """Erase boards and write MicroPython to them. Needed once for each board."""
    profiles = [load_profile(profile, Path())] if profile else shipped_profiles()
    if image is None:
        advice = (
            f"Flashing needs a MicroPython image for your chip. {where_to_get(profiles)}\n"
            "Then run: fieldmesh flash IMAGE --port PORT"
        )
        if port:
            raise FieldmeshError(advice)
        typer.echo(advice)
        return
    checked = read_image(image, profiles)
    if not port:
        raise FieldmeshError("Name each board with --port PORT. `fieldmesh scan` lists the ports.")
    title = f"MicroPython {checked.version}".strip()
    typer.echo(f"{image.name} is {title} for the {checked.profile.chip}. Looking at the boards...")

    console = Console()
    bars = Progress(console=console, transient=True, disable=not console.is_terminal)
    bar_of: dict[str, TaskID] = {}
    reported: set[str] = set()

    def report(failed: dict[str, str]) -> None:
        for name, message in failed.items():
            if name not in reported:
                typer.echo(message, err=True)
                reported.add(name)

    def confirm(boards: list[FoundChip], failed: dict[str, str]) -> bool:
        report(failed)
        for board in boards:
            typer.echo(f"{board.port}: {board.chip}, MAC {board.mac}")
        if not (yes or _ask(len(boards))):
            return False
        bar_of.update({board.port: bars.add_task(escape(board.port), total=1) for board in boards})
        bars.start()
        return True

    try:
        outcome = flash_boards(
            checked, port, confirm, baud, lambda name, done: bars.update(bar_of[name], completed=done)
        )
    finally:
        if bars.live.is_started:
            bars.stop()
    for board in outcome.written:
        typer.echo(f"{board.port}: {title} written and verified.")
    if outcome.written:
        typer.echo("Press RESET on any board that you put into its loader by hand.")
    report(outcome.failed)
    if outcome.declined:
        raise FieldmeshError("Nothing was erased. To flash without being asked, add --yes.")
    if outcome.failed:
        raise FieldmeshError(f"Not flashed: {', '.join(outcome.failed)}.")


def _ask(count: int) -> bool:
    boards = "this board" if count == 1 else f"these {count} boards"
    try:
        return typer.confirm(f"Erase {boards}, with all files and logs?")
    except typer.Abort:  # Ctrl-C, or nobody to answer
        typer.echo()
        return False
