"""The report: one HTML file that works offline."""

from pathlib import Path

from fieldmesh.runs import Run

__all__ = ["write_report"]


def write_report(run: Run, path: str | Path) -> None:
    """Writes the run's report to `path`, whole or not at all."""
    # Imported late, so that a command that only prints a run's findings does not wait for plotly.
    from fieldmesh.report.contents import page_for

    page_for(run).write(Path(path))
