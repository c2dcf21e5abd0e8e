"""The node firmware. Runs unchanged on MicroPython and CPython."""
