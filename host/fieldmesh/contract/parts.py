"""What a task can put into the report. All text is plain: the page escapes it."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Part:
    title: str
    text: str = ""
    figures: list[Any] = field(default_factory=list)  # plotly figures; pass node names through `label`
    table: list[list[str]] = field(default_factory=list)  # the first row is the heading, and may be empty
    audio: dict[str, bytes] = field(default_factory=dict)  # WAV files by caption


def label(text: str) -> str:
    """A user's text, made safe for a plotly label, which would otherwise read it as markup."""
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;").replace("%{", "%&#123;")
