"""The `fieldmesh` command. Its modules import the library only when a command runs, so that help is quick."""

import sys
from typing import Annotated

import typer

from fieldmesh.errors import FieldmeshError
from fieldmesh_cli import (
    boards,
    check,
    deploy,
    emulate,
    flash,
    projects,
    replay,
    results,
    serve,
    status,
    sweep,
    update,
    virtual,
)
from fieldmesh_cli.terminal import err, escape_what_cannot_be_printed

app = typer.Typer(
    help="Sensor networks that compute their own answers. Start with `fieldmesh demo`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"fieldmesh {version('fieldmesh')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


app.command()(emulate.demo)
app.command()(projects.init)
app.command()(check.check)
app.command()(projects.design)
app.command()(emulate.emulate)
app.command()(results.export)
app.command()(results.report)
app.command()(replay.replay)
app.command()(sweep.sweep)
app.command()(virtual.virtual)
app.command()(boards.scan)
app.command()(flash.flash)
app.command()(boards.selftest)
app.command()(boards.survey)
app.command()(deploy.deploy)
app.command()(deploy.collect)
app.command()(status.status)
app.command()(update.update)
app.command()(serve.serve)


def main() -> None:
    escape_what_cannot_be_printed()
    try:
        app()
    except FieldmeshError as error:
        err.print(f"error: {error}", style="red")
        sys.exit(1)
    except OSError as error:  # even asking whether a file exists fails, in a folder that is closed to us
        if error.filename is None:
            raise
        err.print(
            f"error: {error.filename}: {error.strerror}. Check the path, or choose another.", style="red"
        )
        sys.exit(1)
