"""The `mesh` fixture: makes one test's networks, and keeps their runs if it fails."""

import hashlib
import os
import re
import secrets
import shlex
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytest

from fieldmesh.contract.lookup import task_for
from fieldmesh.errors import ArgumentError, FieldmeshError
from fieldmesh.project import load_project, settings
from fieldmesh.provision import design_for
from fieldmesh.report import write_report
from fieldmesh.runs import Run
from fieldmesh_hil.mixed.rig import Rig, by_node
from fieldmesh_hil.plugin.backend import Backend, Setup
from fieldmesh_hil.plugin.emulated import Emulated
from fieldmesh_hil.plugin.network import MeshNetwork, whole_number

__tracebackhide__ = True

_FAILURES = "fieldmesh-failures"
_SECTIONS: dict[str, type[settings.Section]] = {
    "network": settings.NetworkSettings,
    "sensor": settings.SensorSettings,
    "board": settings.BoardSettings,
    "power": settings.PowerSettings,
}
_LONGEST_NAME = 80


class Bench:
    def __init__(self, test: pytest.Item) -> None:
        self._test, option = test, test.config.getoption
        self.backend: str = option("mesh")
        self._ports: list[str] = option("mesh_port")
        self._seed: int = secrets.randbelow(1_000_000) if option("mesh_seed") is None else option("mesh_seed")
        self._seed_used = False
        self._made: list[tuple[Setup, Backend]] = []
        self._cleanup = ExitStack()
        self._scratch = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="fieldmesh-")))

    def __repr__(self) -> str:
        return f"<mesh on {self.backend}>"

    def __call__(
        self,
        project: str | Path = "fieldmesh.toml",
        *,
        seed: int | None = None,
        first: int = 0,
        faults: str | Path | None = None,
        pcap: str | Path | None = None,
        log_inputs: Mapping[Any, str | Path] | None = None,
        single_precision: bool = False,
        **keys: Any,
    ) -> MeshNetwork:
        """Other arguments replace keys of the project file: `loss=0.2`, or by section, `task={"rank": 4}`."""
        overrides = _dotted(keys)
        loaded = load_project(self._find(project), overrides)
        design = design_for(loaded)
        self._seed_used |= seed is None
        rig = Rig(
            pcap=Path(pcap) if pcap else None,
            log_inputs={node: Path(path) for node, path in (log_inputs or {}).items()},
            single_precision=single_precision,
        )
        setup = Setup(
            loaded,
            design,
            task_for(loaded),
            self._scratch / f"{len(self._made)}.run",
            self._seed if seed is None else whole_number("seed", seed, 0),
            whole_number("first", first, 0),
            rig,
        )
        if self._ports and self._made:
            self._made[-1][1].close()  # the boards can hold only one network
        backend = self._start(setup, overrides)
        self._made.append((setup, backend))
        self._cleanup.callback(backend.close)
        network = MeshNetwork(setup, backend, self._find)
        if faults is not None:
            network.schedule(faults)
        return network

    def _find(self, path: str | Path) -> Path:
        beside = self._test.path.parent / path
        return beside if beside.exists() or not Path(path).exists() else Path(path)

    def _start(self, setup: Setup, overrides: Mapping[str, Any]) -> Backend:
        if self.backend == "emulator":
            return Emulated(setup)
        if self.backend == "mixed":
            ports = by_node(self._ports, setup.design.network.ids)
            return Emulated(replace(setup, rig=replace(setup.rig, wired=ports)))
        if setup.rig.pcap:
            pytest.skip("only the emulated radio can be captured; use --mesh=emulator or --mesh=mixed")
        if self.backend == "virtual":
            from fieldmesh_hil.plugin.on_virtual import OnVirtualBoards

            return OnVirtualBoards(setup)
        from fieldmesh_hil.plugin.on_boards import OnBoards

        if len(self._ports) < len(setup.design.network):
            pytest.skip(
                f"the project has {len(setup.design.network)} nodes, and --mesh-port names "
                f"{len(self._ports)} boards; --mesh=mixed emulates the rest"
            )
        if overrides.get("network.burst"):
            pytest.skip("boards drop frames one by one, and cannot make bursts")
        return OnBoards(setup, self._ports, overrides.get("network.loss") or 0.0)

    def keep_evidence(self) -> list[str]:
        """Ends the networks, saves their runs and reports, and returns the lines to print."""
        if not self._made:
            return []
        config, lines = self._test.config, [self._test.nodeid]
        folder = config.invocation_params.dir / _FAILURES / _folder_name(self._test.nodeid)
        for number, (setup, backend) in enumerate(self._made, 1):
            suffix = f"-{number}" if number > 1 else ""
            path, page = folder / f"network{suffix}.run", folder / f"report{suffix}.html"
            # Nothing that goes wrong here may hide the test's own failure.
            try:
                backend.close()
                folder.mkdir(parents=True, exist_ok=True)
                (folder.parent / ".gitignore").write_text("*\n")
                page.unlink(missing_ok=True)
                shutil.copyfile(setup.path, path)
                lines.append(f"  run:    {_short(path)} (seed {setup.seed})")
                with Run(path, setup.task) as run:
                    write_report(run, page)
                lines.append(f"  report: {_short(page)}")
            except Exception as error:
                lines.append(f"  not saved: {error if isinstance(error, FieldmeshError) else repr(error)}")
        seed = self._seed if self._seed_used else self._made[0][0].seed
        command = [
            "pytest",
            f"{_short(self._test.path)}::{self._test.nodeid.partition('::')[2]}",
            f"--mesh-seed={seed}",
        ]
        if self.backend != "emulator":
            command += [f"--mesh={self.backend}", *(f"--mesh-port={port}" for port in self._ports)]
        lines.append(f"  repeat: {shlex.join(command)}")
        if self.backend in ("virtual", "boards"):
            lines.append("  Boards keep wall-clock time, so on them no seed repeats a run exactly.")
        return lines

    def close(self) -> None:
        self._cleanup.close()


def _dotted(keys: Mapping[str, Any]) -> dict[str, Any]:
    """A key that no other section has is the task's."""
    overrides: dict[str, Any] = {}
    for key, value in keys.items():
        if key in (*_SECTIONS, "task"):
            if not isinstance(value, Mapping):
                raise ArgumentError(f"{key} is {value!r}; give the keys of [{key}] as a dict.")
            overrides |= {f"{key}.{name}": each for name, each in value.items()}
        else:
            section = next((name for name, model in _SECTIONS.items() if key in model.model_fields), "task")
            overrides[key if "." in key else f"{section}.{key}"] = value
    return overrides


def _folder_name(nodeid: str) -> str:
    """Readable, and distinct for tests whose names differ only in what a file name cannot hold."""
    name = re.sub(r"[^\w-]+", "-", nodeid.rpartition("::")[2], flags=re.ASCII).strip("-")
    return f"{name[:_LONGEST_NAME]}-{hashlib.sha256(nodeid.encode()).hexdigest()[:6]}"


def _short(path: Path) -> str:
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)
