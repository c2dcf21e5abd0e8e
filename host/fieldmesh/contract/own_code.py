"""Turns whatever goes wrong in a user's code into one line that names the file and the mistake."""

import traceback
from pathlib import PurePath

from fieldmesh.errors import FieldmeshError
from fieldmesh.wording import quoted


def failure(file: str, doing: str, error: BaseException) -> FieldmeshError:
    """`doing` is such as "step()". The line is the last in the user's file that the error passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if PurePath(frame.filename).name == PurePath(file).name]
    text = str(error)
    if isinstance(error, SyntaxError):
        lines, text = [error.lineno], error.msg
    if isinstance(error, NotImplementedError) and not lines:
        return FieldmeshError(f"{file}: its class has no method {doing}. Write one.")
    place = f"{file}, line {lines[-1]}" if lines else file
    text = " ".join(text.split()).rstrip(".")
    return FieldmeshError(
        f"{place}: {doing} raised {type(error).__name__}{text and ': ' + text}. Mend that file."
    )


def wrong_return(file: str, method: str, value: object, wanted: str) -> FieldmeshError:
    shape = getattr(value, "shape", ())
    got = f"an array of shape {shape}" if shape else quoted(repr(value))[1:-1]
    return FieldmeshError(f"{file}: {method}() returned {got}, and must return {wanted}.")
