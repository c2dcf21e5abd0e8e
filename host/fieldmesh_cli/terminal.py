"""Printing: plain text that is never read as markup, tables of facts, and progress bars."""

import io
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.table import Table

from fieldmesh.progress import Progress

out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def escape_what_cannot_be_printed() -> None:
    """A name outside the output's code page, or a file name that is no text at all, is printed as escapes."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def warn(warnings: Iterable[str]) -> None:
    for warning in dict.fromkeys(warnings):
        err.print(f"warning: {warning}", style="yellow")


def show_facts(facts: Mapping[str, str]) -> None:
    if not out.is_terminal:  # a log or a pipe wants whole lines
        for name, value in facts.items():
            out.print(f"{name:{max(map(len, facts))}}  {value}")
        return
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    for name, value in facts.items():
        table.add_row(name, value)
    out.print(table, soft_wrap=False)


def show_table(rows: Sequence[Sequence[str]]) -> None:
    """The first row is the heading."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        out.print("  ".join(map(str.ljust, row, widths)).rstrip(), style="bold" if row is rows[0] else None)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """One bar, for whichever stage is under way. It shows on a terminal only, and leaves no trace."""
    from rich import progress

    columns = (
        progress.SpinnerColumn("line" if err.options.ascii_only else "dots"),
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
    )
    times = (progress.TaskProgressColumn(), progress.TimeRemainingColumn())
    with progress.Progress(*columns, *times, console=err, transient=True, disable=not err.is_terminal) as bar:
        stages: dict[str, progress.TaskID] = {}

        def tell(what: str, done: float, total: float) -> None:
            if what not in stages:
                for stage in stages.values():
                    bar.remove_task(stage)
                stages.clear()
                stages[what] = bar.add_task(what, total=None)
            if done or total > 1:
                bar.update(stages[what], completed=done, total=total)

        yield tell
