"""The pytest plugin. It loads in every pytest run, so the rest is imported only when a test needs it."""

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from fieldmesh_hil.plugin.bench import Bench
    from fieldmesh_hil.plugin.scripted import ScriptedBoards

_BENCH = pytest.StashKey["Bench"]()


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("fieldmesh")
    group.addoption(
        "--mesh",
        choices=("emulator", "virtual", "boards", "mixed"),
        default="emulator",
        help="Where the mesh fixture runs its networks. mixed: boards within an emulated network.",
    )
    group.addoption(
        "--mesh-port",
        action="append",
        default=[],
        metavar="PORT",
        help="A board's serial port; repeat it for each. With --mesh=mixed, also NODE=PORT.",
    )
    group.addoption("--mesh-seed", type=int, metavar="N", help="For networks given no seed. Default: random.")


def pytest_configure(config: pytest.Config) -> None:
    where, ports = config.getoption("mesh"), config.getoption("mesh_port")
    if where in ("boards", "mixed") and not ports:
        raise pytest.UsageError(f"--mesh={where} needs --mesh-port PORT. `fieldmesh scan` lists the ports.")
    if ports and where not in ("boards", "mixed"):
        raise pytest.UsageError("--mesh-port needs --mesh=boards or --mesh=mixed.")
    if ports and (config.getoption("numprocesses", 0) or 0) > 1:
        raise pytest.UsageError("A board serves one test at a time. With --mesh-port, pass -n 0.")


@pytest.fixture
def mesh(request: pytest.FixtureRequest) -> "Iterator[Bench]":
    """mesh("fieldmesh.toml", loss=0.2, seed=1) starts that project's network, wherever --mesh says."""
    from fieldmesh_hil.plugin.bench import Bench

    bench = request.node.stash[_BENCH] = Bench(request.node)
    yield bench
    del request.node.stash[_BENCH]
    bench.close()


@pytest.fixture
def virtual_boards() -> "Iterator[Callable[..., ScriptedBoards]]":
    """virtual_boards(3, loss=0.1) starts that many ESP32s on one radio, for scripts of your own."""
    from fieldmesh_hil.plugin.scripted import ScriptedBoards

    with ExitStack() as cleanup:
        yield lambda count=2, **options: ScriptedBoards(cleanup, count, **options)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    report = (yield).get_result()
    if report.failed and _BENCH in item.stash:
        # An attribute of the report, unlike the stash, reaches the controller under pytest-xdist.
        report.fieldmesh = item.stash[_BENCH].keep_evidence()


def pytest_terminal_summary(terminalreporter: Any) -> None:
    reports = terminalreporter.getreports("failed") + terminalreporter.getreports("error")
    lines = [line for report in reports for line in getattr(report, "fieldmesh", ())]
    if lines:
        terminalreporter.section("fieldmesh")
        for line in lines:
            terminalreporter.line(line)
