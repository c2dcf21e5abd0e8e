"""Failures that a user can mend. The command prints these without a traceback."""


class FieldmeshError(Exception):
    """An expected failure. The message names the file or port, the place, the cause and the remedy."""


class ArgumentError(FieldmeshError, ValueError):
    """A library call was given a bad argument. The message names it."""
