"""Runs: one SQLite file each, holding a design and the records that its nodes logged."""

from fieldmesh.runs.reader import Run
from fieldmesh.runs.writer import RunWriter

__all__ = ["Run", "RunWriter"]
