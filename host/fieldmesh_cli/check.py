"""fieldmesh check"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fieldmesh.errors import FieldmeshError

if TYPE_CHECKING:
    from fieldmesh.tables.account import Account

_FILES_SHOWN = 12  # a folder may hold a file for each of a thousand nodes


def check(project: Annotated[Path, typer.Argument(help="The project file, or its folder.")]) -> None:
    """Show how a project's files are read, and list all problems."""
    from fieldmesh.provision.review import review_project
    from fieldmesh.wording import counted

    review = review_project(project)
    accounts = review.accounts
    for account in accounts[:-1][: _FILES_SHOWN - 1]:
        _show(account)
    if hidden := accounts[_FILES_SHOWN - 1 : -1]:
        used = sum(account.used or 0 for account in hidden)
        skipped = sum(count for account in hidden for count, _ in account.skipped.values())
        typer.echo(f"{counted(len(hidden), 'more file')}: {counted(used, 'row')} used, {skipped:,} skipped\n")
    _show(accounts[-1])
    for title, text in review.summary.items():
        typer.echo(f"{title + ':':<10}{text}")
    typer.echo()
    for warning in review.warnings:
        typer.echo(f"{typer.style('Warning:', fg='yellow')} {warning}")
    if review.problems:
        lines = "".join(f"\n  {problem}" for problem in review.problems)
        raise FieldmeshError(f"{counted(len(review.problems), 'problem')} to mend:{lines}")
    warnings = f", {counted(len(review.warnings), 'warning')}" if review.warnings else ""
    typer.echo(f"No problems{warnings}.")


def _show(account: "Account") -> None:
    typer.secho(account.name, bold=True)
    for fact in account.facts:
        typer.echo(f"  {fact}")
    if account.used is not None:
        skipped = sum(count for count, _ in account.skipped.values())
        typer.echo(f"  rows: {account.used:,} used, {skipped:,} skipped")
    for reason, (count, lines) in account.skipped.items():
        typer.echo(f"    {reason}: {account.lines(lines, count)}")
    typer.echo()
