"""The command `serve`."""

import math
import signal
from contextlib import ExitStack, suppress
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Annotated

import typer

from fieldmesh.errors import FieldmeshError
from fieldmesh_cli.deploy import Ports, project_as_deployed
from fieldmesh_cli.projects import ProjectPath, load_and_design
from fieldmesh_cli.terminal import out as screen

if TYPE_CHECKING:
    from fieldmesh.live.sources import Source
    from fieldmesh.project import Project


def serve(
    project: ProjectPath,
    port: Ports = None,
    emulate: Annotated[
        bool, typer.Option("--emulate", help="Serve an emulated network, with no boards.")
    ] = False,
    every: Annotated[float, typer.Option(metavar="S", help="With --emulate: seconds between epochs.")] = 2.0,
    http: Annotated[
        str | None,
        typer.Option(metavar="PORT", help="The page's port on loopback, or HOST:PORT to share it."),
    ] = None,
    http_name: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A further host name under which the page answers."),
    ] = None,
    mqtt: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Publish to mqtt://HOST:PORT, or mqtts://USER@HOST:PORT."),
    ] = None,
    mqtt_ca: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The certificate that signed the broker's.")
    ] = None,
    name: Annotated[
        str | None,
        typer.Option(metavar="NETWORK", help="The network's name; by default the project's folder's."),
    ] = None,
    roll_mb: Annotated[float, typer.Option(metavar="MB", help="Begin a new run at this size.")] = 100.0,
) -> None:
    """Collect for months, with a live page and MQTT. Home Assistant finds the nodes."""
    from fieldmesh.live.broker import broker_at
    from fieldmesh.live.gateway import Gateway
    from fieldmesh.live.server import http_address, serving

    if bool(port) == emulate:
        raise FieldmeshError(
            "Give either --port PORT for a board, or --emulate. `fieldmesh scan` lists the ports."
        )
    for option, value in (("--every", every), ("--roll-mb", roll_mb)):
        if not 0 < value < math.inf:
            raise FieldmeshError(f"{option} {value:g}: give a number above 0.")
    if mqtt_ca and not mqtt:
        raise FieldmeshError("--mqtt-ca needs a broker. Name one with --mqtt.")
    broker = None if mqtt is None else broker_at(mqtt, mqtt_ca)
    address = None if http is None else http_address(http)
    loaded, source = _source(project, port, every)
    stop = Event()
    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):  # between two steps, and never within one
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: stop.set()))
        gateway = stack.enter_context(
            Gateway(loaded, source, _say, name=name, broker=broker, roll_mb=roll_mb)
        )
        url = stack.enter_context(serving(lambda: gateway.snapshot, address, http_name or ()))
        _say(f"The page is {url}\nRunning until Ctrl-C. The runs are in {source.folder}")
        while not stop.is_set():
            gateway.step()


def _source(path: Path, ports: list[str] | None, every_s: float) -> "tuple[Project, Source]":
    from fieldmesh.live.sources import Cable
    from fieldmesh_hil.emulator.paced import PacedNetwork

    if ports:
        project, deployed = project_as_deployed(path)
        return project, Cable(project, deployed, ports)
    project, design = load_and_design(path)
    return project, PacedNetwork(project, design, every_s)


def _say(text: str) -> None:
    with suppress(OSError):  # the log may lie on the disk that is full
        screen.print(text)
