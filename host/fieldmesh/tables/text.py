"""Turns a file's bytes into lines of text: compression, encoding and line ends."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, cast

from fieldmesh.errors import FieldmeshError
from fieldmesh.tables import limits
from fieldmesh.tables.account import Account
from fieldmesh.wording import quoted

_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"%PDF-": "a PDF document",
    b"RIFF": "a recording",
    b"SQLite format": "an SQLite database",
    b"PAR1": "a Parquet file",
    b"{\\rtf": "rich text",
    b"\xfd7zXZ": "an xz archive",
    b"PK\x03\x04": "a zip archive",
    b"version https://git-lfs": "a Git LFS pointer in place of the data",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950"]
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
# Padding from SD cards, DOS end marks, terminal colours, and the marks of files joined end to end.
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\ufeff\u200b\u200e\u200f]+")
_STRAY_BYTES = "fieldmesh-cp1252"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_BYTES, _as_cp1252)


class TextFile:
    """A text file that one quick pass has shown to be whole and within the limits.

    `encoding` counts only where the bytes do not speak for themselves, so that one key can serve
    a UTF-8 file and a legacy one alike.
    """

    def __init__(self, path: Path, account: Account, encoding: str | None = None, remedy: str = "") -> None:
        self._path, self._account = path, account
        self._remedy = remedy or "save the file as UTF-8"
        self._errors = "strict"
        self._plain = True
        self.line_count = 0
        with path.open("rb") as file:
            self._packed = file.read(2) == b"\x1f\x8b"
        try:
            with self._open() as file:
                wide = self._wide_encoding(file.read(4096))
                file.seek(0)
                foreign = self._survey(file, check_utf8=not wide)
        except (OSError, EOFError, zlib.error) as error:
            raise FieldmeshError(
                f"{account.name}: is cut short or damaged ({error}). Copy or download it again."
            ) from None
        self.encoding = wide or (self._legacy_encoding(foreign, encoding) if foreign else "utf-8")
        self.description = ("gzip, " if self._packed else "") + self.encoding.replace("utf", "UTF")

    def _open(self) -> BinaryIO:
        return cast(BinaryIO, gzip.open(self._path)) if self._packed else self._path.open("rb")

    def _wide_encoding(self, head: bytes) -> str | None:
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 20:
            return "utf-16-le" if odd > even else "utf-16-be"
        kind = next((kind for start, kind in _OTHER_FORMATS.items() if head.startswith(start)), None)
        if kind or len(_CONTROL.findall(head)) > max(2, len(head) / 50):
            raise FieldmeshError(
                f"{self._account.name}: is {kind or 'binary data'}, which cannot be read here. "
                "Save it as plain text; a table may be CSV or xlsx."
            )
        return None

    def _survey(self, file: BinaryIO, check_utf8: bool) -> bytes:
        """Enforces the limits. Returns some lines that are not UTF-8, if there are any."""
        name = self._account.name
        decoder = codecs.getincrementaldecoder("utf-8")()
        size = feeds = returns = unbroken = 0
        foreign = b""
        while block := file.read(limits.MIB):
            size += len(block)
            limits.check_bytes(name, size, limits.FILE_BYTES, unpacked=True)
            feeds += block.count(b"\n")
            returns += block.count(b"\r") if b"\r" in block else 0
            self.line_count = max(feeds, returns)
            if self.line_count > limits.ROWS:
                raise limits.too_large(name, "has too many lines", f"{limits.ROWS:,}")
            unbroken = 0 if b"\n" in block or b"\r" in block else unbroken + len(block)
            if unbroken >= limits.LINE_BYTES:
                limit = f"{limits.LINE_BYTES // limits.MIB} MiB"
                raise limits.too_large(name, "has a line that is too long", limit, "Is it the right file?")
            if not block.isascii() or any(byte in block for byte in b"\x00\x1a\x1b"):
                self._plain = False
            if check_utf8 and not foreign and not self._plain:
                try:
                    decoder.decode(block, final=len(block) < limits.MIB)
                except UnicodeDecodeError:
                    lines = [line for line in block.splitlines() if not line.isascii()]
                    foreign = b"\n".join(lines)[:20_000] or b"\xff"
        return foreign

    def _legacy_encoding(self, sample: bytes, declared: str | None) -> str:
        as_utf8 = sample.decode("utf-8", "replace")
        broken = as_utf8.count("\ufffd")
        if declared:
            return declared
        if sum(not c.isascii() for c in as_utf8) >= 2 * broken:
            encoding = "utf-8"
        elif re.search(rb"[\x80-\xff]{3}", sample):
            from charset_normalizer import from_bytes

            best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
            encoding = best.encoding if best else "cp1252"
        else:
            # Lone accents and degree signs are too little for statistics, and are nearly always Western.
            encoding = "cp1252"
        self._errors = _STRAY_BYTES
        word = re.search(r"(?<!\w)\w*[^\x00-\x7f°µ²³\xa0]\w*", sample.decode(encoding, self._errors))
        if word:
            self._account.warn(
                f"is not plain UTF-8, and was read as {encoding.replace('utf-8', 'UTF-8 mixed with cp1252')}."
                f" If {quoted(word[0])} is misspelt, {self._remedy}.",
                quirk=f"read as {encoding}",
            )
        return encoding

    def lines(self) -> Iterator[str]:
        """Each line, ending in a line feed whatever it ended in."""
        try:
            with io.TextIOWrapper(self._open(), self.encoding, self._errors) as file:
                if self._plain:
                    yield from file
                else:
                    yield from (_INVISIBLE.sub("", line) for line in file)
        except UnicodeError:
            raise FieldmeshError(
                f"{self._account.name}: is cut short, or is not {self.encoding} throughout. "
                f"Copy it again, or {self._remedy}."
            ) from None
