"""The record of how a file was understood."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fieldmesh.wording import SHOWN, listed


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
