"""fieldmesh virtual"""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

import typer

from fieldmesh.errors import FieldmeshError
from fieldmesh.files import drafting
from fieldmesh.wording import command_line


def virtual(
    project: Annotated[
        Path | None, typer.Argument(help="Gives one board for each node, with its links, loss and sensor.")
    ] = None,
    boards: Annotated[
        int | None, typer.Option(min=1, help="How many. Without a project there are 2, and all hear all.")
    ] = None,
    ports: Annotated[
        Path | None, typer.Option(help="Write the port names here, one a line, once all are ready.")
    ] = None,
    loss: Annotated[
        float | None, typer.Option(min=0, max=1, help="Share of frames lost on every link.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Seed of the losses.")] = 0,
    transport: Annotated[
        str | None, typer.Option(help="pty (the default), socket, or rfc2217, which carries DTR and RTS.")
    ] = None,
    chip: Annotated[
        str | None, typer.Option(help="Without a project: esp32 (the default), s2, s3, c3 or c6.")
    ] = None,
    heap_kb: Annotated[int, typer.Option(min=16, max=65536, help="Heap of each board.")] = 256,
    keep: Annotated[
        Path | None, typer.Option(help="Keep the boards' flash in this folder from one run to the next.")
    ] = None,
    frame_bytes: Annotated[
        int, typer.Option(help="Longest ESP-NOW frame: 1470 as in MicroPython 1.29, or 250 as in 1.28.")
    ] = 1470,
    chip_speed: Annotated[
        bool, typer.Option("--chip-speed", help="Run programs as slowly as the chip would.")
    ] = False,
) -> None:
    """Start virtual ESP32 boards. They run real MicroPython, until Ctrl-C."""
    from fieldmesh.project import load_project
    from fieldmesh.project.outputs import check_output, sparing
    from fieldmesh_hil.virtual import VirtualBoards, project_boards

    if project and chip:
        raise FieldmeshError("A project names its own chip, as `profile` under [board]. Leave out --chip.")
    loaded = load_project(project) if project else None
    if ports:
        with sparing(loaded):
            check_output(ports)
        _clear(ports)
    starting = (
        project_boards(loaded, boards, loss, seed, transport, heap_kb, keep, frame_bytes, chip_speed)
        if loaded
        else VirtualBoards(
            boards or 2,
            loss=loss or 0.0,
            seed=seed,
            transport=transport,
            chip=chip or "esp32",
            heap_kb=heap_kb,
            folder=keep,
            frame_bytes=frame_bytes,
            slowness=_slowness(chip or "esp32") if chip_speed else 0.0,
        )
    )
    with _stop_requests() as requests, starting as running, _listed(ports, running.ports):
        width = max(map(len, running.ports))
        for index, board in enumerate(running):
            node = f"  node {loaded.nodes.ids[index]}" if loaded else ""
            typer.echo(f"{board.port:{width}}  {board.mac.hex(':')}{node}")
        repl = command_line("connect", running.ports[0], "repl", program="mpremote")
        typer.echo(f"Running until Ctrl-C. Try: {repl}")
        while not requests:
            time.sleep(0.1)


def _slowness(chip: str) -> float:
    from fieldmesh.project.profiles import load_profile

    return load_profile("esp32" + chip.removeprefix("esp32"), Path()).slowness


@contextmanager
def _stop_requests() -> Iterator[list[int]]:
    """The signals that have come. They raise nothing, so start-up and clean-up always run to their end."""
    requests: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM)
    before = [signal.signal(number, lambda number, _: requests.append(number)) for number in numbers]
    try:
        yield requests
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


def _clear(path: Path) -> None:
    """Scripts wait for the file to appear, so a list from an earlier run must not be there."""
    try:
        if path.is_file():
            names = path.read_text(errors="replace").split()
            if not all(name.startswith(("/dev/", "socket://", "rfc2217://")) for name in names):
                raise FieldmeshError(
                    f"{path} holds something other than port names. Give --ports a new file."
                )
            if not path.is_symlink():
                path.unlink()
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from error


@contextmanager
def _listed(path: Path | None, names: list[str]) -> Iterator[None]:
    """The file appears whole, and goes with the boards: other terminals will soon have their names."""
    if path is None:
        yield
        return
    text = "".join(f"{name}\n" for name in names)
    plain = not (path.exists() or path.is_symlink())  # otherwise a pipe, a device or a link
    try:
        if plain:
            with drafting(path) as draft:
                draft.write_text(text)
        else:
            path.write_text(text)
    except OSError as error:
        raise _unwritable(path, error) from error
    try:
        yield
    finally:
        with suppress(OSError):
            if plain and path.read_text() == text:
                path.unlink()


def _unwritable(path: Path, error: OSError) -> FieldmeshError:
    return FieldmeshError(f"{path} cannot be written: {error.strerror}. Give --ports another file.")
