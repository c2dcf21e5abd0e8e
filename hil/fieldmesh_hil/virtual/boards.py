"""A set of virtual boards that share a radio, from start to stop."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, Self, TypeVar, cast

import numpy as np

from fieldmesh.arrays import Sparse
from fieldmesh.errors import ArgumentError, FieldmeshError
from fieldmesh_hil.emulator.families import FAMILIES, Family
from fieldmesh_hil.virtual.board import VirtualBoard
from fieldmesh_hil.virtual.flash_chip import FILESYSTEM_BYTES
from fieldmesh_hil.virtual.guest.protocol import LONGEST_FRAME
from fieldmesh_hil.virtual.hub import Hub
from fieldmesh_hil.virtual.medium import Medium
from fieldmesh_hil.virtual.ports import TRANSPORTS
from fieldmesh_hil.virtual.process import find_interpreter
from fieldmesh_hil.virtual.soc import Soc

MOST_BOARDS = 256
DEFAULT_HEAP_KB = 256  # about 128 kB on a board, whose words are half as wide
_SMALLEST_HEAP_KB = 16
_DESCRIPTORS_PER_BOARD = 10

T = TypeVar("T")


class VirtualBoards:
    """Boards that run while the `with` block does. See this package's documentation for the arguments."""

    def __init__(
        self,
        count: int,
        delivery: Sparse | None = None,
        loss: float = 0.0,
        burst: float | None = None,
        seed: int = 0,
        transport: str | None = None,
        chip: str | Sequence[str] = "esp32",
        heap_kb: int = DEFAULT_HEAP_KB,
        macs: Sequence[bytes | str | None] | None = None,
        folder: str | Path | None = None,
        frame_bytes: int | Sequence[int] = LONGEST_FRAME,
        slowness: float | Sequence[float] = 0.0,
    ) -> None:
        if not 1 <= count <= MOST_BOARDS:
            raise ArgumentError(
                f"count is {count}; each virtual board is a process, and 1 to {MOST_BOARDS} can run. "
                "The emulator runs larger networks."
            )
        _check_share("loss", loss)
        if burst is not None and not burst >= 1:
            raise ArgumentError(f"burst is {burst}; an outage lasts at least 1 frame.")
        if transport is not None and transport not in TRANSPORTS:
            raise ArgumentError(f"transport is {transport!r}; choose one of {', '.join(TRANSPORTS)}.")
        if heap_kb < _SMALLEST_HEAP_KB:
            raise ArgumentError(f"heap_kb is {heap_kb}; the REPL needs at least {_SMALLEST_HEAP_KB}.")
        self._families = _families(count, chip)
        self._options = [{"frame_bytes": size} for size in _each("frame_bytes", count, frame_bytes)]
        if any(options["frame_bytes"] not in (250, LONGEST_FRAME) for options in self._options):
            raise ArgumentError(
                f"frame_bytes is {frame_bytes}; choose {LONGEST_FRAME}, as in MicroPython 1.29, or 250, "
                "as in 1.28."
            )
        for options, value in zip(self._options, _each("slowness", count, slowness), strict=True):
            if not 0 <= value <= 100:
                raise ArgumentError(f"slowness is {value}; give up to 100: 1 is an ESP32, and 0 full speed.")
            options["pace_percent"] = round(100 * value)
        self._macs = _macs(count, macs)
        self._links = _links(count, delivery)
        self._radio = (count, loss, burst, seed)
        self._transport, self._heap_kb = transport, heap_kb
        self._folder = None if folder is None else Path(folder)
        self._boards: list[VirtualBoard] = []
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        if os.name != "posix":
            raise FieldmeshError("Virtual boards need Linux or macOS. On Windows, run them under WSL.")
        command = find_interpreter()
        _allow_descriptors(_DESCRIPTORS_PER_BOARD * len(self._macs))
        port = TRANSPORTS[self._transport or ("pty" if _has_ptys() else "socket")]
        self._medium = Medium(*self._radio)
        for link in self._links:
            self._medium.set_delivery(*link)
        self._boards = []
        with ExitStack() as cleanup:
            try:
                self._hub = hub = Hub()
                cleanup.callback(hub.close)
                for family, mac, options in zip(self._families, self._macs, self._options, strict=True):
                    image = cleanup.enter_context(_open_image(self._folder, mac))
                    soc = hub.call(
                        Soc, hub, self._medium, command, family, mac, self._heap_kb, image, port, options
                    )
                    cleanup.callback(hub.call, soc.close)
                    if options["pace_percent"]:
                        hub.call(soc.set_baud, 115_200)
                    hub.call(soc.power_on)
                    self._boards.append(VirtualBoard(soc))
            except OSError as error:
                place = f"{error.filename}: " if error.filename else ""
                raise FieldmeshError(
                    f"Virtual board {len(self._boards) + 1} could not be set up: {place}{error.strerror}."
                ) from error
            for board in self._boards:
                board.wait_until_started()
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def __len__(self) -> int:
        return len(self._macs)

    def __getitem__(self, index: int) -> VirtualBoard:
        return self._started()[index]

    def __iter__(self) -> Iterator[VirtualBoard]:
        return iter(self._started())

    @property
    def ports(self) -> list[str]:
        return [board.port for board in self]

    def set_delivery(self, sender: int, receiver: int, delivery: float) -> None:
        """Change the share of one board's frames that another hears, before `loss`. One direction only."""
        self._started()
        _check_share("delivery", delivery)
        if not (0 <= sender < len(self) and 0 <= receiver < len(self)):
            raise ArgumentError(f"sender and receiver must be between 0 and {len(self) - 1}.")
        self._hub.call(self._medium.set_delivery, sender, receiver, delivery)

    def _started(self) -> list[VirtualBoard]:
        if not self._boards:
            raise FieldmeshError("These virtual boards have not been started. Use them in a `with` block.")
        return self._boards


def _check_share(name: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise ArgumentError(f"{name} is {value}; it is a share of frames, from 0 to 1.")


def _each(name: str, count: int, given: T | Sequence[T]) -> list[T]:
    """One value for all boards, or one for each."""
    values: Any = [given] * count if np.ndim(cast(Any, given)) == 0 else list(cast(Any, given))
    if len(values) != count:
        raise ArgumentError(f"{name} has {len(values)} entries for {count} boards.")
    return list(values)


def _families(count: int, chip: str | Sequence[str]) -> list[Family]:
    names: list[str] = _each("chip", count, chip)
    families = [FAMILIES.get(name) or FAMILIES.get("esp32" + name) for name in names]
    if None in families:
        raise ArgumentError(f"chip is {names[families.index(None)]!r}; choose one of {', '.join(FAMILIES)}.")
    return [family for family in families if family]


def _macs(count: int, given: Sequence[bytes | str | None] | None) -> list[bytes]:
    if given is not None and len(given) != count:
        raise ArgumentError(f"macs has {len(given)} entries for {count} boards.")
    known = [_mac(mac) if mac else None for mac in ([None] * count if given is None else given)]
    for mac in known:
        if mac and known.count(mac) > 1:
            raise ArgumentError(f"macs has {mac.hex(':')} more than once.")
    # Locally administered, so that none is a real board's; four apart, as each chip has four addresses.
    spare = (b"\x02\xfe\x5a\x00" + (4 * number).to_bytes(2) for number in range(1, 2 * count + 1))
    free = (mac for mac in spare if mac not in known)
    return [mac or next(free) for mac in known]


def _mac(given: bytes | str) -> bytes:
    try:
        mac = (
            bytes.fromhex(given.replace(":", "").replace("-", "")) if isinstance(given, str) else bytes(given)
        )
    except ValueError:
        mac = b""
    if len(mac) != 6 or mac[0] & 1:
        raise ArgumentError(f"macs has {given!r}; a board's address is 6 bytes, of which the first is even.")
    return mac


def _links(count: int, delivery: Sparse | None) -> list[tuple[int, int, float]]:
    if delivery is None:
        delivery = np.ones((count, count))
    try:
        table = np.asarray(delivery.toarray() if hasattr(delivery, "toarray") else delivery, dtype=float)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"delivery must be a {count} by {count} table of numbers.") from error
    if table.shape != (count, count):
        raise ArgumentError(f"delivery has the shape {table.shape}; {count} boards need ({count}, {count}).")
    if not np.all((table >= 0) & (table <= 1)):
        raise ArgumentError("delivery holds shares of frames, which must all be from 0 to 1.")
    return [(int(row), int(column), float(table[row, column])) for row, column in np.argwhere(table)]


def _has_ptys() -> bool:
    try:
        for descriptor in os.openpty():
            os.close(descriptor)
    except OSError:
        return False
    return True


def _allow_descriptors(extra: int) -> None:
    import resource  # not on Windows

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 256 + extra
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, hard) if hard >= 0 else wanted, hard))


def _open_image(folder: Path | None, mac: bytes) -> IO[bytes]:
    """A board's flash. Without a folder the file has no name, so not even a kill leaves it behind."""
    import fcntl  # not on Windows

    with ExitStack() as on_failure:
        if folder is None:
            image: IO[bytes] = on_failure.enter_context(tempfile.TemporaryFile())
        else:
            folder.mkdir(parents=True, exist_ok=True)
            path = folder / f"{mac.hex()}.littlefs"
            # Private, because a deployed board holds the network's key.
            image = on_failure.enter_context(open(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+b"))
            try:
                fcntl.flock(image, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise FieldmeshError(
                    f"{path} is the flash of a virtual board that is running. Stop it, or use another folder."
                ) from None
            if path.stat().st_size not in (0, FILESYSTEM_BYTES):
                raise FieldmeshError(
                    f"{path} is not a board's flash, which has {FILESYSTEM_BYTES} bytes. Move it away."
                )
        image.truncate(FILESYSTEM_BYTES)
        on_failure.pop_all()
    return image
