"""Finds files that sit beside the packages in a checkout and inside `fieldmesh` in a wheel."""

from pathlib import Path


def shipped(relative: str) -> Path:
    """The path of `boards` or `firmware/main.py`, however Fieldmesh was installed."""
    package = Path(__file__).resolve().parent
    in_wheel = package / "_shipped" / relative
    return in_wheel if in_wheel.exists() else package.parents[1] / relative
