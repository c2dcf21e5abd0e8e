"""Sweeps: one emulation for every combination of some project keys' values, and every seed."""

from fieldmesh_hil.sweep.driver import Outcome, sweep

__all__ = ["Outcome", "sweep"]
