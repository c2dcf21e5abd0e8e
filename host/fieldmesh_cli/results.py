"""The commands `export` and `report`, and the few lines that sum a run up."""

import json
from pathlib import Path
from typing import Annotated

import typer

from fieldmesh.errors import FieldmeshError
from fieldmesh_cli.terminal import out as screen
from fieldmesh_cli.terminal import warn

RunPath = Annotated[Path, typer.Argument(metavar="RUN", help="A run from `emulate` or `collect`.")]


def show_outcome(path: Path) -> None:
    from fieldmesh.report.findings import findings
    from fieldmesh.runs import Run

    with Run(path) as run:
        for finding in findings(run):
            screen.print(finding.text, style=None if finding.good else "yellow")


def export(
    run: RunPath,
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The table to write; .wav for separation.")],
    everything: Annotated[
        bool, typer.Option("--all", help="Add alarms, central answers and nodes left out.")
    ] = False,
    sources: Annotated[
        bool, typer.Option("--sources", help="For separation: write the separated sources as the table.")
    ] = False,
) -> None:
    """Write a run as a table of epoch, time, node, quantity and value."""
    from fieldmesh.project.outputs import check_output
    from fieldmesh.runs import Run
    from fieldmesh.runs.export import export_csv
    from fieldmesh.runs.origin import sparing_origin

    with Run(run) as opened, sparing_origin(opened):
        check_output(out)
        warn([opened.damage] if opened.damage else [])
        if sources and opened.design.kind != "separation":
            raise FieldmeshError(
                f"{run} is a run of {opened.design.kind}, not separation. Leave --sources out."
            )
        if out.suffix.lower() in (".csv", ".txt", "") and not sources:
            rows = export_csv(opened, out, everything)
            if out.is_file():
                screen.print(f"Wrote {rows} rows to {out}")
        else:
            screen.print(f"Wrote {', '.join(map(str, opened.task.export(opened, out)))}")
            warn([text for text, good in opened.task.findings(opened) if not good])


def report(
    run: RunPath,
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The page to write.")],
    figures: Annotated[
        Path | None, typer.Option("--json", metavar="FILE", help="Also write the figures.")
    ] = None,
) -> None:
    """Write a run's report: one HTML file that works offline."""
    from fieldmesh.project.outputs import check_output, replacing
    from fieldmesh.report import write_report
    from fieldmesh.report.figures import run_figures
    from fieldmesh.report.findings import findings
    from fieldmesh.runs import Run
    from fieldmesh.runs.origin import sparing_origin

    if figures and figures.resolve() == out.resolve():
        raise FieldmeshError(f"--out and --json both name {out}. Give each a file of its own.")
    with Run(run) as opened, sparing_origin(opened):
        for path in filter(None, (out, figures)):
            check_output(path)
        warn([opened.damage] if opened.damage else [])
        write_report(opened, out)
        if figures:
            with replacing(figures) as draft:
                draft.write_text(json.dumps(run_figures(opened), indent=2) + "\n")
        for finding in findings(opened):
            screen.print(finding.text, style=None if finding.good else "yellow")
    screen.print(f"Wrote {out}")
