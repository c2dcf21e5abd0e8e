"""Emulated networks with something attached: boards on cables, logs of inputs, a capture of the air."""
