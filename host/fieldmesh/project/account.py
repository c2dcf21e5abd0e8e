"""The record of how a file was understood, and the wording that messages share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches

from fieldmesh.errors import FieldmeshError

SHOWN = 5  # examples in one message


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[object], total: int | None = None, shown: int = SHOWN) -> str:
    more = (len(items) if total is None else total) - min(shown, len(items))
    return ", ".join(str(item) for item in items[:shown]) + (f" and {more:,} more" if more > 0 else "")


def quoted(text: str) -> str:
    """A piece of a user's file, safe to print on one line."""
    text = "".join(c if c.isprintable() else " " for c in text.strip()[:61])
    return f'"{text[:57]}..."' if len(text) > 60 else f'"{text}"'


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


@dataclass
class Account:
    """What `fieldmesh check` prints of one file."""

    name: str
    warnings: list[str] = field(default_factory=list)  # shared with the project
    line_word: str = "line"  # workbooks have rows
    facts: list[str] = field(default_factory=list)
    used: int | None = None
    skipped: dict[str, tuple[int, list[int]]] = field(default_factory=dict)  # reason: count, first lines

    def note(self, fact: str) -> None:
        if fact not in self.facts:
            self.facts.append(fact)

    def warn(self, text: str, line: int | None = None) -> None:
        message = f"{self.name if line is None else self.at(line)}: {text}"
        if message not in self.warnings:
            self.warnings.append(message)

    def at(self, line: int) -> str:
        return f"{self.name}, {self.line_word} {line}"

    def lines(self, numbers: Sequence[int], total: int | None = None) -> str:
        return f"{self.line_word}{'s' if len(numbers) > 1 else ''} {listed(numbers, total)}"

    def skip(self, reason: str, lines: Sequence[int], count: int | None = None) -> None:
        if lines:
            before, first = self.skipped.get(reason, (0, []))
            self.skipped[reason] = (before + (count or len(lines)), [*first, *lines[:SHOWN]][:SHOWN])
