"""The manual's pages, taken apart by a Markdown parser."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Block:
    language: str | None  # None if it is indented, and not fenced
    text: str
    place: str

    @property
    def file(self):
        """The file that a first line such as `# hello.py` names, or None."""
        named = re.match(r"# ([\w/-]+\.(?:py|toml))\b", self.text)
        return named[1] if named else None

    @property
    def commands(self):
        """Its lines, less comments, with continued ones joined."""
        lines = (re.sub(r"(^|\s)#.*", "", line) for line in self.text.replace("\\\n", " ").splitlines())
        return [" ".join(line.split()) for line in lines if line.strip()]


class Page:
    def __init__(self, path):
        self.path, self.name = path, path.relative_to(ROOT).as_posix()

    @cached_property
    def _tokens(self):
        return MarkdownIt("commonmark").enable("table").parse(self.path.read_text(encoding="utf-8"))

    def _spans(self, *kinds):
        return [span for token in self._tokens for span in token.children or () if span.type in kinds]

    @property
    def blocks(self):
        return [
            Block(t.info.strip() if t.type == "fence" else None, t.content, f"{self.name}:{t.map[0] + 1}")
            for t in self._tokens
            if t.type in ("fence", "code_block")
        ]

    @property
    def shell_commands(self):
        return [command for block in self.blocks if block.language == "sh" for command in block.commands]

    @property
    def code(self):
        """Whatever may be a command: inline code, and the lines of `sh` and `text` blocks."""
        shown = [line for block in self.blocks if block.language == "text" for line in block.commands]
        return [span.content for span in self._spans("code_inline")] + self.shell_commands + shown

    @property
    def links(self):
        return [span.attrGet("href") or span.attrGet("src") for span in self._spans("link_open", "image")]

    @property
    def anchors(self):
        """As GitHub makes them of the headings."""
        found = []
        for token, inline in zip(self._tokens, self._tokens[1:], strict=False):
            if token.type == "heading_open":
                title = "".join(span.content for span in inline.children)
                found.append(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-"))
        return {name + (f"-{n}" if (n := found[:i].count(name)) else "") for i, name in enumerate(found)}

    @property
    def keys(self):
        return self.first_column("Key")

    def first_column(self, title):
        """The code in the first column of every table that gives that column this title."""
        found, heading = set(), None
        for row, cell, inline in zip(self._tokens, self._tokens[1:], self._tokens[2:], strict=False):
            if row.type == "tr_open" and cell.type == "th_open":
                heading = inline.content
            elif row.type == "tr_open" and heading == title:
                found |= {span.content for span in inline.children if span.type == "code_inline"}
        return found


PAGES = {page.name: page for page in map(Page, [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))])}
