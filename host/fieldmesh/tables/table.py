"""A table of any format, with its columns found by name and read as text or numbers."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.errors import FieldmeshError
from fieldmesh.tables import headers
from fieldmesh.tables.account import Account
from fieldmesh.tables.cells import read_cells
from fieldmesh.tables.layout import column_kinds
from fieldmesh.tables.numbers import Marks, NumberReader, find_marks
from fieldmesh.wording import SHOWN, listed, quoted, raise_all

Column = int | str | Sequence[str]  # a position from 0, a name, or names in order of preference


class Spelling(Protocol):
    """What a table cannot say of itself. None leaves it to be found out."""

    @property
    def encoding(self) -> str | None: ...

    @property
    def decimal(self) -> str | None: ...


class Table:
    """Rows are counted from 0 over the data alone; `place` gives the line of one in the file.

    `section` is the part of the project file whose keys settle this table's spelling.
    """

    def __init__(
        self,
        path: Path,
        account: Account | None = None,
        *,
        sheet: str | None = None,
        spelling: Spelling | None = None,
        section: str = "network",
        first_is_header: bool = False,
    ) -> None:
        self.path = path
        self.account = account or Account(path.name)
        self.name = self.account.name
        encoding, self._decimal = (spelling.encoding, spelling.decimal) if spelling else (None, None)
        self._section = section
        remedy = f'save the file as UTF-8 or set encoding under [{section}], such as "cp1250"'
        cells = read_cells(path, self.account, sheet, encoding, remedy, first_is_header)
        self.has_header = cells.header is not None
        self._separator = cells.separator
        self._lines = np.asarray(cells.lines)
        names = cells.header or [""] * len(cells.pieces)
        # Trailing separators and a spreadsheet's margins leave columns with neither name nor content.
        kept = [i for i, name in enumerate(names) if name or any(piece.strip() for piece in cells.pieces[i])]
        if not self.has_header:
            kept = list(range(kept[0], kept[-1] + 1))
        self._pieces = [cells.pieces[i] for i in kept]
        units = cells.units + [""] * len(names)
        self._units = [headers.split_unit(names[i])[1] or units[i] for i in kept]
        self._written = [names[i] for i in kept]
        self._commented = [] if self.has_header else cells.commented_names[kept[0] : kept[-1] + 1]
        self._assigned: dict[str, int] = {}
        self.rename(self._written)
        self.account.used = len(self)

    def __len__(self) -> int:
        return len(self._lines)

    def rename(self, names: Sequence[str]) -> None:
        self.columns = tuple(names)
        self._spellings: tuple[dict[str, list[int]], ...] = ({}, {}, {})
        for column, name in enumerate(names):
            forms = (name, headers.plain(name), headers.plain(headers.split_unit(name)[0]))
            for spellings, form in zip(self._spellings, forms, strict=True):
                if form or (spellings is self._spellings[0] and any(names)):
                    spellings.setdefault(form, []).append(column)

    def assign(self, given: Sequence[str] | Mapping[str, str | int] | None, key: str) -> None:
        """Applies a key of the project file that names the columns, in order or by role."""
        if given is None:
            return
        if isinstance(given, Mapping) and any(isinstance(place, str) for place in given.values()):
            self.take_comment_as_header()
        names = list(self.columns)
        if isinstance(given, Mapping):
            taken = {headers.plain(role) for role in given}
            names = [f"other {name}" if headers.plain(name) in taken else name for name in names]
            roles: dict[int, str] = {}
            for role, place in given.items():
                column = place - 1 if isinstance(place, int) else self.find(place)
                if column is None or not 0 <= column < len(names):
                    raise FieldmeshError(
                        f"{self.name}: has no column {place}, which {key} names. {self._has()}"
                    )
                if roles.setdefault(column, role) != role:
                    raise FieldmeshError(
                        f"{self.name}: {key} gives {self.label(column)} to both {roles[column]} and {role}. "
                        "Give each its own."
                    )
                names[column] = role
            self._assigned = {headers.plain(role): column for column, role in roles.items()}
        elif len(given) != len(names) and (self.has_header or len(given) < len(names)):
            raise FieldmeshError(f"{self.name}: {key} names {len(given)} columns. {self._has()} Name each.")
        else:
            names = list(given[: len(names)])
        self._units = [headers.split_unit(new)[1] or old for new, old in zip(names, self._units, strict=True)]
        self.rename(names)

    def is_assigned(self, column: int | None) -> bool:
        """Whether the project file gave this column a role."""
        return column is not None and self._assigned.get(headers.plain(self.columns[column])) == column

    def check_obeyed(self, used: Iterable[int | None], key: str, roles: Sequence[str]) -> None:
        """Speaks up about each column that `key` gave a role and that is not among those used."""
        for column in sorted(set(self._assigned.values()) - set(used)):
            role = self.columns[column]
            text = f"{key} calls {self.label(column)} {quoted(role)}"
            if role.lower() in roles:
                raise FieldmeshError(
                    f"{self.name}: {text}, but it cannot serve as that beside the other columns. "
                    f"Remove {role} from {key}, or give it another column."
                )
            if close := get_close_matches(role.lower(), roles, n=1, cutoff=0.8):
                raise FieldmeshError(f"{self.name}: {text}, which is no role. Did you mean {close[0]}?")
            self.account.warn(f"{text}, and it is not used. The roles are {', '.join(roles)}.")

    def take_comment_as_header(self, fits: Callable[[list[str]], bool] = bool) -> bool:
        """Names the columns from a comment above them, if there is no header and one has a word for each."""
        if any(self.columns) or len(self._commented) != len(self.columns) or not fits(self._commented):
            return False
        self._written = self._commented
        self._units = [headers.split_unit(name)[1] for name in self._written]
        self.rename(self._written)
        self.account.note("columns named by the comment above them")
        return True

    def take_as(self, names: Sequence[str]) -> None:
        """Names the columns of a table that has no header."""
        if all(self.kind(column) == "text" for column in range(len(names))):
            first = quoted(self.head(0, 1)[0])
            self.account.warn(
                f"{first} was taken as an id. If this is the header, call the columns {', '.join(names)}.",
                self.line(0),
            )
        self.rename(names)
        self.account.note(f"columns taken as {listed(names)}")

    def _has(self) -> str:
        if not any(self.columns):
            return f"It has {len(self.columns)} columns and no header."
        names = listed([quoted(name) for name in self.columns], shown=10)
        return f"Its {len(self.columns)} columns are {names}."

    def find(self, names: Column) -> int | None:
        """The position of a column, whatever its case, spacing and unit."""
        if isinstance(names, int):
            return names if 0 <= names < len(self.columns) else None
        names = [names] if isinstance(names, str) else names
        for name in names if self._assigned else ():  # what the user has said comes first
            if headers.plain(name) in self._assigned:
                return self._assigned[headers.plain(name)]
        for name in names:
            forms = (name, headers.plain(name), headers.plain(name))
            for spellings, form in zip(self._spellings, forms, strict=True):
                found = spellings.get(form, [])
                if len(found) > 1:
                    raise FieldmeshError(
                        f"{self.name}: columns {found[0] + 1} and {found[1] + 1} are both called "
                        f"{quoted(name)}. Rename or remove one."
                    )
                if found:
                    return found[0]
        return None

    def has(self, names: Column) -> bool:
        return self.find(names) is not None

    def need(self, names: Column, remedy: str = "Add it, or mend the header.") -> int:
        column = self.find(names)
        if column is None:
            name = names + 1 if isinstance(names, int) else names if isinstance(names, str) else names[0]
            raise FieldmeshError(f'{self.name}: has no column "{name}". {self._has()} {remedy}')
        return column

    def content(self) -> list[int]:
        """All columns but an unnamed first one beside named ones: the index that pandas and R write."""
        indexed = any(self.columns) and not self.columns[0]
        return list(range(indexed, len(self.columns)))

    def written(self, column: int) -> str:
        """A column's name in the file, whatever it has been called since."""
        return self._written[column]

    def label(self, column: int) -> str:
        name = self._written[column] or self.columns[column]
        return f"column {quoted(name) if name else column + 1}"

    def unit(self, column: int) -> str:
        """The unit that the header or a row of units gives, in lower case, or ""."""
        return self._units[column]

    def line(self, row: int) -> int:
        return int(self._lines[row])

    def place(self, row: int) -> str:
        return self.account.at(self.line(row))

    def skip(self, reason: str, rows: Bools) -> str:
        """Counts rows as not used, and returns where they are."""
        lines = self._lines[rows]
        self.account.skip(reason, lines[:SHOWN].tolist(), len(lines))
        self.account.used = (self.account.used or 0) - len(lines)
        return self.account.lines(lines[:SHOWN].tolist(), len(lines))

    def pieces(self, column: int) -> list[str]:
        """A column as a few long strings, with a line feed between cells."""
        return self._pieces[column]

    def head(self, column: int, count: int = 200) -> list[str]:
        return [cell.strip() for cell in self._pieces[column][0].split("\n", count)[:count]]

    def kind(self, column: int) -> str:
        """What most of the first cells are: "time", "number", "text", or "" if all are empty."""
        return column_kinds([[cell] for cell in self.head(column)])[0]

    def _cells(self, column: int) -> Iterator[list[str]]:
        return (piece.split("\n") for piece in self._pieces[column])

    def text(self, names: Column) -> list[str]:
        return [cell.strip() for cells in self._cells(self.need(names)) for cell in cells]

    def distinct(self, names: Column) -> tuple[list[str], Ints]:
        """The different texts of a column in order of appearance, and each row's index among them."""
        seen: dict[str, int] = {}
        codes = []
        for cells in self._cells(self.need(names)):
            local = {cell: seen.setdefault(cell.strip(), len(seen)) for cell in dict.fromkeys(cells)}
            codes.append(np.fromiter(map(local.__getitem__, cells), np.int32, len(cells)))
        return list(seen), np.concatenate(codes)

    @cached_property
    def marks(self) -> Marks:
        pieces = [piece for column in self._pieces for piece in column]
        marks = find_marks(pieces, self._separator, self._decimal)
        if marks.comma == "decimal":
            self.account.note("decimal commas")
        if marks.assumed:
            self.account.warn(
                "numbers like 1,234 were read with a decimal comma, as is usual between semicolons. "
                f'Set decimal = "," or "." under [{self._section}] to settle it.'
            )
        return marks

    def numbers(
        self,
        names: Column,
        *,
        rows: Bools | None = None,
        missing: Sequence[str] | None = None,
        truth: bool = True,
        percent: float = 0.01,
    ) -> Floats:
        """A column of numbers. Empty cells are NaN, yes and no are 1 and 0, and 5% is 5 times `percent`.

        A cell that is no number is an error, unless it is outside `rows` or among `missing`.
        """
        column = self.need(names)
        reader = NumberReader(self.marks, missing or (), truth, percent)
        values = np.empty(len(self))
        failures: list[tuple[int, str, bool]] = []
        start = count = 0
        for piece in self._pieces[column]:
            part, failed = reader.piece(piece)
            values[start : start + len(part)] = part
            failed = [(start + row, *rest) for row, *rest in failed if rows is None or rows[start + row]]  # type: ignore[misc]
            failures += failed[: SHOWN - len(failures)]
            count += len(failed)
            start += len(part)
        problems = [self._failure(column, *failure, missing is not None) for failure in failures]
        if failures and failures[0][2]:
            problems, count = problems[:1], 0  # one key settles them all
        if count > SHOWN:
            problems.append(f"{self.name}: {self.label(column)} has {count - SHOWN:,} more such cells.")
        if len(reader.units) > 1:
            units = " and ".join(sorted(reader.units))
            problems.append(f"{self.name}: {self.label(column)} mixes {units}. Use one unit.")
        raise_all(problems)
        return values

    def _failure(self, column: int, row: int, cell: str, ambiguous: bool, may_be_marker: bool) -> str:
        place = f"{self.place(row)}, {self.label(column)}: {quoted(cell)}"
        if ambiguous:
            return (
                f"{place} could have a decimal mark or a thousands separator. "
                f'Set decimal = "," or decimal = "." under [{self._section}].'
            )
        marker = f", or add {quoted(cell)} to missing under [sensor] if it means no reading"
        may_be_marker &= not any(map(str.isdigit, cell)) or cell.strip().startswith("#")
        return f"{place} is not a number. Mend the cell{marker if may_be_marker else ''}."
