"""The wording that messages share."""

import os
import re
import shlex
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from fieldmesh.errors import FieldmeshError

SHOWN = 5  # examples in one message


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[object], total: int | None = None, shown: int = SHOWN) -> str:
    more = (len(items) if total is None else total) - min(shown, len(items))
    return ", ".join(str(item) for item in items[:shown]) + (f" and {more:,} more" if more > 0 else "")


def printable(text: str) -> str:
    """With a space in place of each character that would upset a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def quoted(text: str) -> str:
    """A piece of a user's file, safe to print on one line."""
    text = printable(text.strip()[:61])
    return f'"{text[:57]}..."' if len(text) > 60 else f'"{text}"'


def command_line(*words: object, program: str = "fieldmesh") -> str:
    """A command that can be pasted into this system's shell."""
    return " ".join([program, *map(_shell_word, words)])


def _shell_word(word: object) -> str:
    text = str(word)
    if isinstance(word, os.PathLike) and text.startswith("-"):  # it would be taken for an option
        text = os.path.join(os.curdir, text)
    if os.name != "nt":
        return shlex.quote(text)
    return text if re.fullmatch(r"[\w./:\\-]+", text) else f'"{text}"'


def suggestion(word: str, choices: Iterable[str]) -> str:
    by_lower = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.lower(), by_lower, n=1)
    close = close or [choice for choice in by_lower if choice.startswith(word.lower() + "_")]
    return f" Did you mean {by_lower[close[0]]}?" if close else ""


def raise_all(problems: Sequence[str]) -> None:
    """Raises one error with a problem on each line, if there are any."""
    if problems:
        more = [f"... and {len(problems) - 20:,} more problems."] if len(problems) > 20 else []
        raise FieldmeshError("\n".join([*problems[:20], *more]))
