"""Splits lines of text into cells, finding the separator first."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from fieldmesh.errors import FieldmeshError
from fieldmesh.tables import headers, limits
from fieldmesh.tables.account import Account
from fieldmesh.tables.layout import cell_kind
from fieldmesh.wording import quoted

Row = tuple[int, list[str]]  # line number and cells

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
SAMPLE_LINES = 200

# A spreadsheet's error values begin with # too, and a row that starts with one is faulty data.
_COMMENT = re.compile(
    r"\s*(?:#(?!N/A|DIV/0!|NAME\?|(?:REF|VALUE|NUM|NULL|SPILL)!)|//|%|```)"
    r"|[-=*<\[ ]*(?i:eof|end of (?:file|data|log|report|export|table))\W*$"  # a logger's end mark
    r"|[-=*]{4}[-=*+|\s]*$"  # a ruled line
)
_MAY_BEGIN_COMMENT = "#/%` \t\nEe-=*<["
_QUOTED = re.compile(r'"[^"]*"')
_COMMA_NUMBER = re.compile(r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?%?")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^()\[\]]*[)\]])?)')  # a unit in brackets stays with its name


def _separator(lines: list[str]) -> str:
    if not lines:
        return ","
    bare = [_QUOTED.sub("q", line if len(line) < 5000 else line[:5000].rstrip(",")) for line in lines]
    body = bare[len(bare) // 2 :]  # titles and export details come first

    def usual(separator: str) -> bool:
        # A tab after a comma, or at the end of a line, only lines things up.
        texts = [re.sub(r"[,;]\t", ",", line).strip() for line in body] if separator == "\t" else body
        return sum(separator in line for line in texts) * 2 >= max(len(body), 1)

    # Under a header that one mark divides as it does every row, any other mark is part of a cell.
    for separator in "|,":
        names = bare[0].split(separator)
        evenly = len({line.count(separator) for line in bare}) == 1
        if evenly and len(names) > 1 and all(map(headers.is_known, names)):
            return separator
    for separator in "\t;|":
        if usual(separator) and sum(separator in line for line in bare) >= min(2, len(bare)):
            return separator
    if usual(","):
        # Commas may all be decimal marks, in a table of one column or one separated by spaces.
        words = [line.split() for line in bare]
        decimal = all(_COMMA_NUMBER.fullmatch(word) for line in words for word in line if "," in word)
        if not (decimal and ("," not in bare[0] or all(len(line) > 1 for line in words))):
            return ","
        return " " if len(words[-1]) > 1 else ";"
    if "\t" in "".join(body) and all(" " not in line.strip() for line in body):
        return "\t"
    return " " if all(len(line.split()) > 1 for line in (*bare[:1], *body[:-1])) or _numeric(body) else ","


def _numeric(lines: list[str]) -> bool:
    """Whether most lines hold two or more numbers between spaces."""
    counts = [sum(word.lstrip("+-.")[:1].isdigit() for word in line.split()) for line in lines]
    return sum(count > 1 for count in counts) * 2 > len(lines)


def _words(line: str) -> list[str]:
    if '"' in line or "(" in line or "[" in line:
        return [inside or word for inside, word in _WORD.findall(line)]
    return line.split()


class Delimited:
    """The rows of a text table, with comment lines left out."""

    def __init__(self, lines: Iterator[str], account: Account) -> None:
        self._account = account
        head: list[str] = []
        filled = size = 0
        for line in lines:
            head.append(line)
            size += len(line)
            filled += bool(line.strip()) and not _COMMENT.match(line)
            if filled == SAMPLE_LINES or len(head) > 50 * SAMPLE_LINES or size > limits.LINE_BYTES:
                break
        self._lines = chain(head, lines)
        # "#3" is a node put out of use, unless every row is numbered in that way.
        self._hashed_ids = filled <= 1 and any(re.match(r"#\d", line) for line in head)
        sample = [line for line in head if line.strip() and not self._is_comment(line)]
        declared = re.match(r'"?sep=([\t;|,])"?\s*$', head[0], re.IGNORECASE) if head else None
        self.separator = declared[1] if declared else _separator(sample)
        self._widths = Counter(len(_words(line)) for line in sample) if self.separator == " " else Counter()
        self._aligned = sum(bool(re.search(r"\S\s\s+\S", line)) for line in sample) * 2 > len(sample) and any(
            len(_words(line)) == max(self._widths, default=0) and "  " in line.strip() for line in sample
        )
        self.commented_names: list[str] = []  # from a comment that may be the header, but is not evidently
        self._header_line, self._header_text = self._commented_header(head, sample)

    def _is_comment(self, line: str) -> bool:
        return bool(_COMMENT.match(line)) and not (self._hashed_ids and line[1:2].isdigit())

    def _split(self, line: str) -> list[str]:
        if self.separator == " ":
            return _words(line)
        try:
            return next(csv.reader([line.strip()], delimiter=self.separator, skipinitialspace=True))
        except csv.Error:  # reported once the line is read as a row
            return []

    def _commented_header(self, head: list[str], sample: list[str]) -> tuple[int, str]:
        """The line and text of a header that begins like a comment, or 0 and nothing.

        NumPy and gnuplot put a # before the header. To a logger, # is the name of the column of row numbers.
        """
        rows = [self._split(line) for line in sample[:20]]
        widths = [len(cells) for cells in rows]
        usual = max(widths, key=lambda count: (widths.count(count), count), default=0)
        # A title has one cell with something in it, however many a spreadsheet has added.
        full = (
            line for line, cells in zip(sample, rows, strict=False) if sum(map(bool, cells)) >= min(2, usual)
        )
        first = next(full, "")
        below = self._split(first)
        if not below or any(map(headers.is_known, below[:100])):
            return 0, ""
        possible = []
        for number, line in reversed(list(enumerate(head[: head.index(first)], 1))):
            for text in (line.lstrip("#%/ "), line) if self._is_comment(line) else ():
                cells = self._split(text)
                if len(cells) == len(below) or (len(cells) == usual and cells):
                    known = sum(map(headers.is_known, cells[:100]))
                    worded = all(cell_kind(cell) in ("text", "") for cell in cells[:100])
                    numbered = cells[0] == "#" and self.separator != " " and worded
                    if (
                        numbered
                        or known >= (min(2, len(cells)) if self.separator == " " else 1)
                        or (known and headers.plain(cells[0]) in headers.TIME and self._is_row(first))
                    ):
                        return number, text
                    if cell_kind(cells[0]) == "text":
                        possible.append([cell.strip() for cell in cells])
                    break
        units = headers.UNITS - {"mm"}  # which is also a month or a minute
        self.commented_names = min(
            possible, key=lambda cells: sum(c.lower() in units for c in cells), default=[]
        )
        return 0, ""

    def _is_row(self, line: str) -> bool:
        return all(cell[:1].isdigit() or cell[:1] == "-" for cell in self._split(line)[:100])

    def _uncommented(self) -> Iterator[str]:
        for number, line in enumerate(self._lines, 1):
            if line[:1] not in _MAY_BEGIN_COMMENT:
                yield line
            elif self._is_comment(line):
                if number == self._header_line:
                    yield self._header_text
                    continue
                self._account.skip("comment", [number])
                yield ""
            else:
                yield " \n" if line == "\n" else line  # the csv module gives no cell for a bare line feed

    def rows(self) -> Iterator[Row]:
        """Comment lines come as rows with no cells at all, and empty lines as one empty cell."""
        return self._spaced(self._uncommented()) if self.separator == " " else self._quoted()

    def _spaced(self, lines: Iterable[str]) -> Iterator[Row]:
        width = max(self._widths, key=lambda count: (self._widths[count], count), default=0)
        started = False
        for number, line in enumerate(lines, 1):
            cells = _words(line)
            if started and 1 < len(cells) < width and (self._aligned or "  " in line.strip()):
                # Where one space is the separator, two in a row enclose an empty cell.
                cells = line.strip().split(" ")
                if self._aligned or len(cells) > width:
                    raise FieldmeshError(
                        f"{self._account.at(number)}: has fewer than {width} values, and spaces do not "
                        "show which is absent. Write NA in the gap."
                    )
            started = started or len(cells) == width
            yield number, cells or ([""] if line else [])

    def _quoted(self) -> Iterator[Row]:
        reader = csv.reader(self._uncommented(), delimiter=self.separator, skipinitialspace=True)
        number = 1
        try:
            for cells in reader:
                if reader.line_num > number:
                    cells = self._joined(cells, number)
                elif cells and "\n" in cells[-1]:
                    raise self._open_quote(number)
                yield number, cells
                number = reader.line_num + 1
        except csv.Error:
            raise self._open_quote(number) from None

    def _joined(self, cells: list[str], number: int) -> list[str]:
        """A row with line breaks inside quotes, unless a stray quote has swallowed the rows below."""
        for cell in cells:
            if any(
                line.count(self.separator) >= max(1, len(cells) - 1)
                for line in islice(cell.split("\n"), 1, 9)
            ):
                raise self._open_quote(number, cell)
        return [cell.replace("\n", " ") for cell in cells]

    def _open_quote(self, number: int, cell: str = "") -> FieldmeshError:
        where = f" before {quoted(cell.partition(chr(10))[0])}" if cell else ""
        return FieldmeshError(
            f"{self._account.at(number)}: a quotation mark{where} is not closed, or a cell is far too long. "
            "Close or remove the mark."
        )
