"""Checks on one board what Fieldmesh assumes of the hardware, and times a node's round on it."""

import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fieldmesh.contract import Design
from fieldmesh.contract.lookup import task_for
from fieldmesh.contract.work import DRIVER_US
from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet import bundle, visit
from fieldmesh.fleet.link import BoardError, Link
from fieldmesh.fleet.repl import CodeError, Repl
from fieldmesh.fleet.session import Session, stopped_boards
from fieldmesh.project import Project, load_project
from fieldmesh.project.outputs import replacing
from fieldmesh.provision import make_design, node_config
from fieldmesh.provision.limits import require_board_channel
from fieldmesh_node import config, frame, ticks

_MODULE = "fieldmesh_node.programs.selftest"
_ROUNDS = 40
_EXAMPLE = """
[network]
nodes = "nodes.csv"
loss = 0.1
[sensor]
driver = "sht3x"
[task]
kind = "field"
basis = "plane"
cost = "huber"
width = 1.0
"""


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    text: str  # what was found and, if it failed, what follows from that


def example(folder: Path, count: int) -> Project:
    """A field on a grid of `count` nodes that all hear each other."""
    (folder / "nodes.csv").write_text(
        "id,x,y\n" + "".join(f"{i + 1},{i % 4},{i // 4}\n" for i in range(count))
    )
    (folder / "fieldmesh.toml").write_text(_EXAMPLE)
    return load_project(folder)


def _check(name: str, passed: bool, found: str, otherwise: str) -> Check:
    return Check(name, passed, found if passed else f"{found}. {otherwise}")


def _ms(duration_us: float) -> str:
    return f"{duration_us / 1000:.1f} ms"


class _Tester:
    def __init__(self, session: Session, design: Design, neighbours: int) -> None:
        self._session, self._design, self._neighbours = session, design, neighbours
        self.slowness: float | None = None  # known once a round has been timed

    def _ask(self, function: str, *arguments: object) -> Any:
        module = f"__import__({_MODULE!r},None,None,['rounds'])"
        return self._session.repl.call(f"{module}.{function}", *arguments, timeout_s=60)

    def numbers(self) -> Iterator[Check]:
        found = self._ask("numbers")
        bits, last = found["float_bits"], found["last_tick"]
        yield _check("Floats", bits >= 24, f"{bits} bits of precision", "Results would miss their tolerance.")
        yield _check(
            "Clock", last == ticks.MASK, f"ticks wrap at 2^{last.bit_length()}", "The kernel needs 2^30."
        )
        signed = bytes.fromhex(found["frame"])
        right = frame.Seal(b"key", "0123456789abcdef").open(signed) is not None
        yield _check(
            "Signatures",
            right,
            f"a frame's tag is {'right' if right else 'wrong'}",
            "Frames would be rejected.",
        )

    def waits(self) -> Iterator[Check]:
        found = self._ask("waits")
        sleep_us, wait_us = max(0, found["sleep_late_us"]), max(0, found["wait_late_us"])
        text = f"a sleep ends {_ms(sleep_us)} late, a wait for input {_ms(wait_us)}"
        remedy = "Frames would miss their slots: raise slot_ms under [board]."
        yield _check("Waiting", sleep_us < 1400 and wait_us < 11_400, text, remedy)

    def radio(self) -> Iterator[Check]:
        board = next(iter(self._design.boards.values()))
        channel = board["channel"]
        found = self._ask("radio", channel, board.get("tx_power_dbm"))
        sound = (
            found["channel"] == channel and found["payload_bytes"] >= frame.MAX_SIZE and not found["restarts"]
        )
        text = (
            f"channel {found['channel']} at {found['tx_power_dbm']:g} dBm, "
            f"frames of up to {found['payload_bytes']} bytes, "
            f"{_ms(found['send_us'])} to queue one, {found['restarts']} failed; "
            f"one is handed over {_ms(found['late_us'])} after its time"
        )
        yield _check("Radio", sound, text, "Check the board's power supply, and the channel.")
        text = f"the radio's is {'the' if found['own_mac'] else 'not the'} chip's own"
        yield _check(
            "MAC address", found["own_mac"], text, "Use the one that `scan` shows in the node table."
        )

    def flash(self) -> Iterator[Check]:
        self._session.repl.evaluate(f"__import__('os').mkdir('{visit.FOLDER}log')")
        found = self._ask("flash", visit.FOLDER)
        text = f"{_ms(found['save_us'])} to note an epoch, {_ms(found['append_us'])} to log it"
        yield _check("Flash", found["replaced"], text, "Writing or renaming fails, so a deploy is not safe.")

    def round(self) -> Iterator[Check]:
        found, round_us = self._ask("rounds", f"{visit.FOLDER}config", _ROUNDS), self._design.timing.round_us
        # What an ESP32 would need for the same, which leaves the radio's driver out.
        usual = replace(self._design, slowness={}).costs(int(self._design.network.degrees.argmax()))
        usual_us = usual.round_us(self._neighbours) - DRIVER_US * (self._neighbours + 1)
        self.slowness = min(max(round(found["round_us"] / usual_us, 2), 0.01), 100.0)
        text = (
            f"{_ms(found['round_us'])} of work with {self._neighbours} neighbours "
            f"({_ms(found['longest_us'])} at most), in a round of {_ms(round_us)}; "
            f"{_ms(found['frame_us'])} a frame, slowness {self.slowness:g}"
        )
        yield _check(
            "Round",
            found["round_us"] < 0.8 * round_us,
            text,
            "Design with the profile that --save-profile writes.",
        )
        text = f"{found['heap_left'] / 1000:.0f} kB free beside the node and the radio"
        yield _check(
            "Heap", found["heap_left"] > 12_000, text, "Make the task smaller, or use a board with PSRAM."
        )

    def watchdog(self) -> Iterator[Check]:
        self._ask("watchdog")
        yield Check("Watchdog", True, "its period can be lengthened for an upload")

    def port(self) -> Iterator[Check]:
        session = self._session
        session.repl.evaluate("globals().update(_kept=1)")
        session.link.close()
        time.sleep(0.3)  # a reset circuit may not notice less
        session.link = Link(session.port)
        session.repl = Repl(session.link)
        session.repl.enter()
        kept = session.repl.evaluate("'_kept' in globals()")
        text = f"closing and opening it {'leaves the board running' if kept else 'resets the board'}"
        yield _check("Port", kept, text, "Its node will miss an epoch whenever `collect` attaches.")


def selftest(
    port: str,
    project: Project | None = None,
    tell: Callable[[Check], None] = lambda check: None,
    save_profile: Path | None = None,
) -> list[Check]:
    """Stops the board, tests it, and leaves it as it was. The round timed is that of the project's busiest
    node, or else of a field task with eight neighbours. `save_profile` gets the measured speed."""
    with tempfile.TemporaryDirectory() as folder:
        project = project or example(Path(folder), 9)
        require_board_channel(project)
        design = make_design(project)
        node = int(design.network.degrees.argmax())
        stored = node_config(design, task_for(project), node)
    module, *parts = bundle.task_modules(config.decode(stored))
    own = {f"{module}.py": design.firmware_source} if design.firmware_source else {}
    checks: list[Check] = []
    with stopped_boards([port]) as (sessions, failed):
        if failed:
            raise FieldmeshError(failed[port])
        session = sessions[port]
        board = session.identity
        checks.append(Check("Board", True, f"{board.chip}, {board.mac}, MicroPython {board.micropython}"))
        tell(checks[0])
        tester = _Tester(session, design, int(design.network.degrees[node]))
        groups = (
            tester.numbers,
            tester.waits,
            tester.radio,
            tester.flash,
            tester.round,
            tester.watchdog,
            tester.port,
        )
        with visit.visiting(session, [_MODULE, module, *parts], {"config": stored}, own):
            for group in groups:
                try:
                    found = list(group())
                except BoardError as error:
                    cause = error.cause if isinstance(error, CodeError) else str(error)
                    found = [Check(group.__name__.capitalize(), False, f"the test broke off: {cause}")]
                for check in found:
                    tell(check)
                checks += found
    if save_profile and tester.slowness is None:
        raise FieldmeshError(f"{save_profile} was not written, as no round could be timed. Mend that first.")
    if save_profile:
        with replacing(save_profile) as draft:
            draft.write_text(
                f"# Measured by `fieldmesh selftest` on {board.mac}, with MicroPython {board.micropython}.\n"
                f'version = 1\nchip = "{board.chip}"\nslowness = {tester.slowness}\n'
            )
    return checks
