"""The report: one HTML file that works offline."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fieldmesh.runs import Run

__all__ = ["write_report"]


def write_report(run: "Run", path: str | Path) -> None:
    """Writes the run's report to `path`, whole or not at all."""
    # Imported late, because tasks import `parts` from this package, and runs import tasks.
    from fieldmesh.report.contents import page_for

    page_for(run).write(Path(path))
