"""How large an input may be. Each limit is checked before the memory for it is taken."""

from pathlib import Path

from fieldmesh.errors import FieldmeshError

MIB = 1 << 20

FILE_BYTES = 1024 * MIB  # on disk, and again once unpacked
WORKBOOK_BYTES = 256 * MIB  # unpacked; XML is slow to read and its strings are held whole
PROJECT_FILE_BYTES = MIB
LINE_BYTES = 8 * MIB
ROWS = 30_000_000
CELLS = 100_000_000  # of a table, of the readings once on their grid, of an array, of a recording
NODES = 200_000
COLUMNS = NODES + 100
LINKS = 30_000_000


def too_large(name: str, what: str, limit: str, remedy: str = "Split it, or keep a part.") -> FieldmeshError:
    return FieldmeshError(f"{name}: {what}; the limit is {limit}. {remedy}")


def check_bytes(name: str, size: int, limit: int, *, unpacked: bool = False) -> None:
    if size > limit:
        what = "unpacks to too much" if unpacked else f"is {size / MIB:,.0f} MiB"
        raise too_large(name, what, f"{limit // MIB:,} MiB")


def check_values(name: str, count: int) -> None:
    if count > CELLS:
        raise too_large(name, f"holds {count:,} values", f"{CELLS:,}")


def check_file(path: Path, name: str, limit: int | None = None) -> None:
    """Refuses anything but a readable, ordinary file within the limit."""
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise FieldmeshError(f"{name}: is a folder or a device. Name a file.")
        path.open("rb").close()
    except PermissionError:
        raise FieldmeshError(
            f"{name}: permission denied. Close it in any program that has it open, or check who may read it."
        ) from None
    except OSError as error:
        raise FieldmeshError(f"{name}: cannot be read ({error.strerror}). Check the path.") from None
    check_bytes(name, size, limit or FILE_BYTES)
