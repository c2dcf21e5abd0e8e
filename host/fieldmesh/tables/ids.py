"""Node ids are text. These rules say when two spellings are one node."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from fieldmesh.tables.headers import split_unit

_WHOLE = re.compile(r"(-?\d+)[.,]0+")
_EXPONENT = re.compile(
    r"\d(?:[.,]\d+[eE][-+]?|[eE]\+)\d{1,2}"
)  # as NumPy writes; 1e3 alone may be hexadecimal
_PREFIXED = re.compile(r"(?:node|mote|sensor|device|station|id|n|x(?=\d))[\s_#.-]*(.+)")
_WORD = re.compile(r"[^\W\d_]+|\d+")
_STAMP = re.compile(
    r"(?<!\d)(?:19|20)\d\d([-_.])[01]\d\1[0-3]\d(?:[T_ -][0-2]\d(?:[-_.:h][0-5]\d){1,2})?(?!\d)"
)
_MAC = re.compile(r"[0-9a-f]{1,2}([:\-. _])[0-9a-f]{1,2}(?:\1[0-9a-f]{1,2}){4}")


def parse_mac(text: str) -> bytes | None:
    """Six bytes from 24:6F:28:..., 24-6f-28-..., 246f.28..., 246F28... or {0x24, 0x6F, ...}."""
    text = re.sub(r",\s*", " ", text.lower().strip(" {}[]'")).replace("0x", "")
    if match := _MAC.fullmatch(text):
        return bytes(int(part, 16) for part in text.split(match[1]))
    digits = re.sub(r"[:\-. ]", "", text)
    return bytes.fromhex(digits) if re.fullmatch(r"[0-9a-f]{12}", digits) else None


def canonical(text: str) -> str:
    """The id without what spreadsheets and keyboards add: 3, 3.0 and " 3" are the same."""
    if text.isascii() and text.isalnum():
        return text
    text = " ".join(unicodedata.normalize("NFKC", text).split()).removeprefix("'")
    if match := re.fullmatch(r'="(.*)"', text):  # how exports keep Excel from dropping zeros
        return match[1]
    if match := _WHOLE.fullmatch(text):
        return match[1]
    if _EXPONENT.fullmatch(text) and (value := float(text.replace(",", "."))).is_integer() and value < 1e9:
        return str(int(value))
    return text


def as_written(ids: Sequence[str]) -> list[str]:
    """Ids for display. 3.0 is shown as 3, except among ids like 3.1."""
    plain = [canonical(name) for name in ids]
    if any(re.fullmatch(r"\d+\.\d+", name) for name in plain):
        return list(ids)
    return [
        short if short.isascii() else " ".join(unicodedata.normalize("NFC", name).split())
        for name, short in zip(ids, plain, strict=True)
    ]


def lookalikes(ids: Sequence[str]) -> list[tuple[str, str]]:
    """Pairs of ids that differ only in case or leading zeros."""
    first: dict[str, str] = {}
    return [(first[_loose(name)], name) for name in ids if first.setdefault(_loose(name), name) != name]


def natural_order(ids: Iterable[str]) -> list[str]:
    """One spelling of each id, with 2 before 10."""
    distinct = {canonical(name): name for name in reversed(list(ids)) if name}

    def key(name: str) -> list[str]:
        return [part.zfill(24) if part.isdigit() else part for part in re.split(r"(\d+)", name)]

    return [distinct[name] for name in sorted(distinct, key=key)]


def _loose(text: str) -> str:
    mac = parse_mac(text) if len(text) >= 11 else None
    if mac:
        return mac.hex()
    text = canonical(text).casefold()
    return text[:-1].lstrip("0") + text[-1] if text.isdecimal() else text


class IdLookup:
    """Looks ids up: by their exact spelling, else by a looser one that fits only one node."""

    def __init__(self, ids: Sequence[str]) -> None:
        self.ids = tuple(ids)
        self._exact = {canonical(name): i for i, name in enumerate(ids)}
        self._loose: dict[str, int | None] = {}

    def exact(self, text: str) -> int | None:
        return self._exact.get(canonical(text))

    def find(self, text: str) -> int | None:
        """Also without regard to case, leading zeros, and the spelling of a MAC address."""
        if (found := self.exact(text)) is not None:
            return found
        if not self._loose:
            for i, name in enumerate(self.ids):
                self._loose[_loose(name)] = None if _loose(name) in self._loose else i
        return self._loose.get(_loose(text))

    def find_title(self, text: str) -> int | None:
        """For headers and file names, which also come as "Node 3 (°C)" or "mote_3"."""
        bare = split_unit(text)[0]
        prefixed = _PREFIXED.fullmatch(bare.casefold())
        for form in (text, bare, *([prefixed[1]] if prefixed else [])):
            if (found := self.find(form)) is not None:
                return found
        return None

    def find_within(self, text: str) -> dict[tuple[int, int], int]:
        """The ids inside a longer name such as data_501_0, leaving out any date.

        Each is keyed by the count of words in the name and the word at which it begins.
        """
        text = _STAMP.sub("/", text[-255:])
        words = list(_WORD.finditer(text))
        found = {}
        start = 0
        while start < len(words):
            ends = reversed(range(start, min(start + 12, len(words))))  # a MAC address has up to twelve
            rows = ((end, self.find(text[words[start].start() : words[end].end()])) for end in ends)
            end, row = next(((end, row) for end, row in rows if row is not None), (start, None))
            if row is not None:
                found[len(words), start] = row
            start = end + 1
        return found
