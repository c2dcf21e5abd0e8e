"""A project's input files, packed so that a worker can rebuild it on another disk."""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project, load_project
from fieldmesh.project.inputs import KEY_FILE, SIGNING_KEY_FILE, named_files

_KEY_MARK = b"fieldmesh-key-"  # how a key file begins, whatever it is called


@dataclass(frozen=True, eq=False)
class Bundle:
    """Paths start from the lowest folder that holds every file, so "../data" leads where it did."""

    project_file: str
    files: dict[str, bytes]

    @cached_property
    def digest(self) -> str:
        """Leaves out the project file, which counts by its settings and not by its comments."""
        hashes = {name: hashlib.sha256(data).hexdigest() for name, data in self.files.items()}
        del hashes[self.project_file]
        return hashlib.sha256(json.dumps(hashes, sort_keys=True).encode()).hexdigest()

    @contextmanager
    def unpacked(self, overrides: Mapping[str, Any]) -> Iterator[Project]:
        """The project, in a folder that lasts as long as the block. Refusals do not name that folder."""
        with tempfile.TemporaryDirectory(prefix="fieldmesh-sweep-") as root:
            for name, data in self.files.items():
                Path(root, name).parent.mkdir(parents=True, exist_ok=True)
                Path(root, name).write_bytes(data)
            path = Path(root, self.project_file)
            try:
                yield load_project(path, overrides)
            except FieldmeshError as error:
                text = str(error).replace(f"{path.parent}{os.sep}", "")
                text = text.replace(str(path.parent), "the project's folder")
                raise FieldmeshError(text) from error.__cause__


class Packer:
    """Reads each file once, and gives projects with the same files the same bundle."""

    def __init__(self) -> None:
        self._contents: dict[Path, bytes] = {}
        self._bundles: dict[frozenset[Path], Bundle] = {}

    @property
    def files(self) -> list[Path]:
        """All that have been packed."""
        return list(self._contents)

    def pack(self, project: Project) -> tuple[Bundle, dict[str, Any]]:
        """The bundle, and the overrides that turn the project's absolute paths into relative ones."""
        # A worker looks for an absolute path in a task's code on its own disk.
        files = named_files(project, absolute_in_code=False)
        paths = frozenset(path for path in files if not self._is_key(path))
        if paths not in self._bundles:
            places = {path: os.path.normpath(path) for path in paths}
            root = os.path.commonpath([os.path.dirname(place) for place in places.values()])
            names = {path: Path(place).relative_to(root).as_posix() for path, place in places.items()}
            self._bundles[paths] = Bundle(
                names[project.path], {names[path]: self._read(path) for path in sorted(paths)}
            )
        moved = {key: (value, _relative(value, project)) for key, value in _settings(project).items()}
        return self._bundles[paths], {key: new for key, (old, new) in moved.items() if new != old}

    def _is_key(self, path: Path) -> bool:
        return path.name.lower() in (KEY_FILE, SIGNING_KEY_FILE) or _KEY_MARK in self._read(path)[:32]

    def _read(self, path: Path) -> bytes:
        if path not in self._contents:
            try:
                self._contents[path] = path.read_bytes()
            except OSError as error:
                raise FieldmeshError(f"{path}: {error.strerror}. Check its permissions.") from error
        return self._contents[path]


def _settings(project: Project) -> dict[str, Any]:
    sections = project.settings.model_dump(exclude={"version"}, exclude_unset=True)
    return {f"{section}.{key}": value for section, keys in sections.items() for key, value in keys.items()}


def _relative(value: Any, project: Project) -> Any:
    if isinstance(value, list):
        return [_relative(item, project) for item in value]
    if isinstance(value, dict):
        return {key: _relative(item, project) for key, item in value.items()}
    if isinstance(value, str):
        path = os.path.expanduser(value.strip().replace("\\", "/"))
        if os.path.isabs(path) and path.strip("/"):
            return Path(os.path.relpath(path, project.folder)).as_posix()
    return value
