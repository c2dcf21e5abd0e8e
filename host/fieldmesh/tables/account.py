"""The record of how a file was understood."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

from fieldmesh.wording import SHOWN, counted, listed


@dataclass
class Quirk:
    """One message for all the files that have the same thing wrong."""

    message: str  # about the first of them
    place: int = 0  # among the project's warnings
    files: dict[str, None] = field(default_factory=dict)

    def __str__(self) -> str:
        more = len(self.files) - 1
        names = listed(list(islice(self.files, 1, 4)), more, shown=3)
        return (
            f"{self.message} The same goes for {counted(more, 'more file')}: {names}."
            if more
            else self.message
        )


@dataclass
class Account:
    """What `fieldmesh check` prints of one file."""

    name: str
    warnings: list[str] = field(default_factory=list)  # shared with the project
    line_word: str = "line"  # workbooks have rows
    facts: list[str] = field(default_factory=list)
    used: int | None = None
    skipped: dict[str, tuple[int, list[int]]] = field(default_factory=dict)  # reason: count, first lines
    quirks: dict[str, Quirk] = field(default_factory=dict)  # shared by the files of one folder or pattern

    def note(self, fact: str) -> None:
        if fact not in self.facts:
            self.facts.append(fact)

    def warn(self, text: str, line: int | None = None, quirk: str = "") -> None:
        """`quirk` names what is wrong, if the text has details that differ from file to file."""
        message = f"{self.name if line is None else self.at(line)}: {text}"
        known = self.quirks.get(quirk or text)
        if known is None:
            if message in self.warnings:  # a file that is read twice
                return
            known = self.quirks[quirk or text] = Quirk(message, len(self.warnings))
            self.warnings.append(message)
        known.files[self.name] = None
        self.warnings[known.place] = str(known)

    def at(self, line: int) -> str:
        return f"{self.name}, {self.line_word} {line}"

    def lines(self, numbers: Sequence[int], total: int | None = None) -> str:
        return f"{self.line_word}{'s' if len(numbers) > 1 else ''} {listed(numbers, total)}"

    def skip(self, reason: str, lines: Sequence[int], count: int | None = None) -> None:
        if lines:
            before, first = self.skipped.get(reason, (0, []))
            self.skipped[reason] = (before + (count or len(lines)), [*first, *lines[:SHOWN]][:SHOWN])
