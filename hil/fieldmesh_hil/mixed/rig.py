"""What can be attached to an emulator: boards on cables, logs of nodes' inputs, a capture of the air."""

import importlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePath
from typing import IO, Any

from fieldmesh.contract import Design
from fieldmesh.contract.lookup import task_for
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.project.outputs import check_output, replacing, sparing
from fieldmesh.provision import node_config
from fieldmesh_hil.emulator.firmware_engine import Emulator
from fieldmesh_hil.emulator.input_log import InputWriter
from fieldmesh_hil.emulator.narrow import NarrowFirmware
from fieldmesh_hil.emulator.pcap import Capture, made_up_mac


def index_of(design: Design, node: object) -> int:
    network = design.network
    if str(node) not in network.ids:
        raise FieldmeshError(
            f"There is no node {str(node)!r}. The network has {network.names(range(len(network)))}."
        )
    return network.ids.index(str(node))


def by_node(given: Sequence[str], ids: Sequence[str]) -> dict[str, str]:
    """Ports or files by node, from NODE=PLACE. A bare PLACE takes the first node that is free."""
    places: dict[str, str] = {}
    bare = []
    for text in given:
        node, equals, place = text.partition("=")
        if not equals or "://" in node:
            bare.append(text)
        elif places.setdefault(node, place) != place:
            raise FieldmeshError(f"Node {node} is named twice. Name it once.")
    free = [node for node in ids if node not in places]
    if len(bare) > len(free):
        raise FieldmeshError(f"{len(given)} ports or files are named for {len(ids)} nodes. Leave some out.")
    return places | dict(zip(free, bare, strict=False))


@contextmanager
def output(path: Path, project: Project) -> Iterator[IO[bytes]]:
    """A file that is kept after a failure too, which is when it is wanted, unless writing it failed."""
    with sparing(project):
        check_output(path)
    failure = None
    with replacing(path) as draft, draft.open("wb") as file:
        try:
            yield file
        except OSError:
            raise
        except BaseException as error:
            failure = error
    if failure:
        raise failure


@dataclass(frozen=True)
class Rig:
    """Nodes are given by their ids."""

    pcap: Path | None = None
    wired: Mapping[Any, str] = field(default_factory=dict)  # ports
    log_inputs: Mapping[Any, Path] = field(default_factory=dict)
    single_precision: bool = False  # of the emulated nodes, whose integers are then checked as well

    def __bool__(self) -> bool:
        return bool(self.pcap or self.wired or self.log_inputs or self.single_precision)

    def check_outputs(self, run: Path, overwrite: bool) -> None:
        """Refuses, before any work is done, to replace an input, or any file unasked."""
        for path in filter(None, (self.pcap, *self.log_inputs.values())):
            if path.resolve() == run.resolve():
                raise FieldmeshError(f"{path} is the run itself. Name another file.")
            check_output(path, overwrite)

    @contextmanager
    def opened(self, project: Project, design: Design) -> Iterator[Callable[[Emulator], None]]:
        """Opens the ports and files, and gives the function that attaches them to a new emulator."""
        ports = {index_of(design, node): port for node, port in self.wired.items()}
        paths = {index_of(design, node): path for node, path in self.log_inputs.items()}
        if (ports or paths or self.single_precision) and design.power and design.power.sleeps:
            raise project.problem(
                "power.sleep",
                "wired boards, logs of inputs and single precision need nodes that stay awake. "
                'Set sleep = "none".',
            )
        places = [*ports.values(), *paths.values(), *([self.pcap] if self.pcap else [])]
        for place in places:
            if places.count(place) > 1:
                raise FieldmeshError(f"{place} is named twice. Give each node its own port and file.")
        stored = partial(node_config, design, task_for(project))
        with ExitStack() as stack:
            kernels: dict[int, Callable[..., Any]] = {}
            for node, port in ports.items():
                from fieldmesh_hil.mixed.wired import WiredNode, wired_board

                kernels[node] = partial(
                    WiredNode, stack.enter_context(wired_board(port, design, stored(node)))
                )
            logs = {}
            for node, path in paths.items():
                source = "board" if node in ports else "emulator"
                logs[node] = InputWriter(
                    stack.enter_context(output(path, project)), design, stored(node), source
                )
                stack.callback(logs[node].close)
            capture = None
            if self.pcap:
                capture = Capture(
                    stack.enter_context(output(self.pcap, project)), project.settings.network.channel
                )
            macs = [mac or made_up_mac(node) for node, mac in enumerate(project.nodes.macs)]
            load = _narrow(design).module if self.single_precision else importlib.import_module

            def attach(emulator: Emulator) -> None:
                if capture is not None:
                    emulator.on_frame = lambda time, sender, frame: capture.add(time, macs[sender], frame)
                for node, station in enumerate(emulator.stations):
                    if not (node in kernels or node in logs or self.single_precision):
                        continue
                    kernel = kernels.get(node) or partial(_kernel, load, emulator.configs[node])
                    station.boot = partial(
                        kernel, emulator.key, tell=logs[node].add if node in logs else None
                    )

            yield attach


def _narrow(design: Design) -> NarrowFirmware:
    source = design.firmware_source
    return NarrowFirmware({PurePath(design.blueprint.firmware).stem: source} if source else None)


def _kernel(load: Callable[[str], Any], stored_config: bytes, *arguments: Any, tell: Any) -> Any:
    config = load("fieldmesh_node.config").decode(stored_config)
    if tell:
        return load("fieldmesh_node.witness").Witness(config, *arguments, tell)
    return load("fieldmesh_node.node").Node(config, *arguments)
