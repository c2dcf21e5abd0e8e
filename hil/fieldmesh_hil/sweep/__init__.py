"""Sweeps: one emulation for every combination of some project keys' values, and every seed."""
