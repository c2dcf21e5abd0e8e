"""How long work tells whoever is watching how far it has come."""

from collections.abc import Callable
from typing import TypeAlias

Progress: TypeAlias = Callable[[str, float, float], None]  # what, done, total


def silent(what: str, done: float, total: float) -> None:
    """For when nobody is."""
