"""The commands `export` and `report`, and the few lines that sum a run up."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fieldmesh.errors import FieldmeshError
from fieldmesh_cli.terminal import out as screen
from fieldmesh_cli.terminal import warn

if TYPE_CHECKING:
    from fieldmesh.runs import Run

RunPaths = Annotated[
    list[Path],
    typer.Argument(
        metavar="RUN", help="A run from `emulate`, `collect` or `serve`; several; or their folder."
    ),
]
_LONG_RUN = 2000  # epochs; the report of a longer run compares only some with the central answer
_SCORED = 500


@contextmanager
def _opened(paths: list[Path], *outputs: Path | None) -> "Iterator[list[Run]]":
    """One `Run` for each history among the runs, the last named last. Refuses outputs that are inputs."""
    from fieldmesh.project.outputs import check_output
    from fieldmesh.runs.joined import open_histories
    from fieldmesh.runs.origin import sparing_origin

    with open_histories(paths) as histories, ExitStack() as stack:
        for run in histories:
            stack.enter_context(sparing_origin(run))
        for path in filter(None, outputs):
            check_output(path)
        warn(run.damage for run in histories if run.damage)
        yield histories


def show_outcome(path: Path) -> None:
    from fieldmesh.report.findings import findings
    from fieldmesh.runs import Run

    with Run(path) as run:
        for finding in findings(run):
            screen.print(finding.text, style=None if finding.good else "yellow")


def export(
    runs: RunPaths,
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The table to write; .wav for separation.")],
    everything: Annotated[
        bool, typer.Option("--all", help="Add alarms, central answers and nodes left out.")
    ] = False,
    sources: Annotated[
        bool, typer.Option("--sources", help="For separation: write the separated sources as the table.")
    ] = False,
) -> None:
    """Write runs as a table of epoch, time, node, quantity and value."""
    from fieldmesh.runs.export import export_csv

    with _opened(runs, out) as histories:
        opened = histories[-1]
        if sources and opened.design.kind != "separation":
            raise FieldmeshError(
                f"{opened.path} is a run of {opened.design.kind}, not separation. Leave --sources out."
            )
        if out.suffix.lower() in (".csv", ".txt", "") and not sources:
            rows = export_csv(histories, out, everything)
            if out.is_file():
                screen.print(f"Wrote {rows} rows to {out}")
        elif len(histories) > 1:
            raise FieldmeshError(
                f"{histories[0].path} and {opened.path} hold different designs or results, which only a "
                "table of quantities can take together. Export them one by one."
            )
        else:
            screen.print(f"Wrote {', '.join(map(str, opened.task.export(opened, out)))}")
            warn([text for text, good in opened.task.findings(opened) if not good])


def report(
    runs: RunPaths,
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The page to write.")],
    figures: Annotated[
        Path | None, typer.Option("--json", metavar="FILE", help="Also write the figures.")
    ] = None,
) -> None:
    """Write the report of runs: one HTML file that works offline."""
    from fieldmesh.project.outputs import replacing
    from fieldmesh.report.contents import page_for
    from fieldmesh.report.figures import run_figures
    from fieldmesh.report.findings import findings

    if figures and figures.resolve() == out.resolve():
        raise FieldmeshError(f"--out and --json both name {out}. Give each a file of its own.")
    with _opened(runs, out, figures) as histories:
        *others, opened = histories
        for run in histories:
            run.skim(None if figures or len(run.numbers) <= _LONG_RUN else _SCORED)
        warn(
            f"{run.path} holds another design than {opened.path}, or other results, so the report gives only "
            "its findings. Name it alone for its charts and figures."
            for run in others
        )
        found = findings(opened)
        page_for(opened, others, found).write(out)
        if figures:
            with replacing(figures) as draft:
                draft.write_text(json.dumps(run_figures(opened), indent=2) + "\n")
        for finding in found:
            screen.print(finding.text, style=None if finding.good else "yellow")
    screen.print(f"Wrote {out}")
