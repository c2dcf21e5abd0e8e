"""Joint-transmission precoders, after Servetnyk and Fung: several transmitters serve each user."""

from .layout import Layout, hexagonal_layout
from .result import History, Precoding, received_powers
from .solve import precoders

__all__ = ["History", "Layout", "Precoding", "hexagonal_layout", "precoders", "received_powers"]
