"""A project: its settings, and the tables they name, each read when first needed."""

import copy
import glob
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np

from fieldmesh.arrays import Ints, Sparse
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import links, quantities, sense
from fieldmesh.project.file_names import file_ids
from fieldmesh.project.nodes import Nodes, read_nodes
from fieldmesh.project.projectfile import ProjectFile
from fieldmesh.project.readings import Readings, read_readings
from fieldmesh.project.settings import Section, SensorSettings, Settings
from fieldmesh.project.shapes import Shape, ShapeFinder, first_row_is_ids
from fieldmesh.tables import limits
from fieldmesh.tables.account import Account, Quirk
from fieldmesh.tables.clock import parse_zone
from fieldmesh.tables.ids import IdLookup, canonical, lookalikes, natural_order
from fieldmesh.tables.table import Column, Table
from fieldmesh.wording import SHOWN, counted, quoted, raise_all, suggestion

TaskSettings = TypeVar("TaskSettings", bound=Section)

FILE_NAME = "fieldmesh.toml"
_TABLE_FILE = re.compile(r".*\.(csv|tsv|txt|dat|log|xlsx|gz)", re.IGNORECASE)
_NOT_DATA = re.compile(r"[.~]|readme|licen[cs]e", re.IGNORECASE)  # ~$ is Excel's lock file
# Keys that say how to read a table, and the key that names the table.
_NEEDS = {"network.node_columns": "nodes", "sensor.columns": "replay", "sensor.step_s": "replay"}
_NEEDS |= {f"network.{key}": "links" for key in ("link_columns", "link_channels", "delivery_unit")}


def _split_sheet(relative: str | Path) -> tuple[str, str | None]:
    match = re.fullmatch(r"(.*\.xls[xm])#(.+)", str(relative), re.IGNORECASE)
    return (match[1], match[2]) if match else (str(relative), None)


def _find(path: Path) -> Path | None:
    """The path, or the one that differs from it only as Windows and macOS would overlook."""
    if os.path.exists(path):
        return path
    parent = _find(path.parent) if path.parent != path else None
    wanted = unicodedata.normalize("NFC", path.name).casefold()
    found = [name for name in _listing(parent) if unicodedata.normalize("NFC", name).casefold() == wanted]
    return parent / found[0] if parent and len(found) == 1 else None


def _listing(folder: Path | None) -> list[str]:
    try:
        return os.listdir(folder) if folder else []
    except (OSError, ValueError):
        return []


class Project:
    """Made by `load_project`. `warnings` and `accounts` grow as tables are read."""

    def __init__(self, path: Path, file: ProjectFile, settings: Settings) -> None:
        self.path, self.folder, self.settings = path, path.parent, settings
        kind = str(settings.task.get("kind", "")).strip()
        self.kind = kind if kind.endswith(".py") else unicodedata.normalize("NFKC", kind).lower()
        self.warnings: list[str] = file.account.warnings
        self.accounts: dict[str, Account] = {file.name: file.account}
        self._whole: Project | None = None  # see `of`
        self._file = file
        self._files = {path: None}
        self._quirks: dict[str, Quirk] = {}  # of the files to replay
        for key, needed in _NEEDS.items():
            section, name = key.split(".")
            keys = getattr(settings, section)
            if getattr(keys, name) and not getattr(keys, needed):
                self.warnings.append(str(self.problem(key, f"has no effect without {needed}. Remove it.")))

    def problem(self, key: str, text: str) -> FieldmeshError:
        """An error that names the file and the line of a dotted key."""
        return self._file.problem(key, text)

    def task_settings(self, model: type[TaskSettings]) -> TaskSettings:
        """The [task] section, less its kind, checked against a task's own model.

        It is checked for each quantity, and given for the first.
        """
        raw = {key: value for key, value in self.settings.task.items() if key != "kind"}
        tables = {key: raw.pop(key) for key in model.by_quantity if isinstance(raw.get(key), dict)}
        names = self.settings.sensor.quantities
        for key, table in tables.items() if self._whole is None else ():
            if strangers := [name for name in table if name not in names]:
                raise self.problem(
                    f"task.{key}",
                    f"{quoted(strangers[0])} is not listed as a quantity under [sensor]."
                    + (suggestion(strangers[0], names) or " List it there, or remove it here."),
                )
        each = [raw | {key: table[name] for key, table in tables.items() if name in table} for name in names]
        first, *_ = (self._file.validate(model, keys, ("task",)) for keys in each or [raw])
        return first

    def of(self, quantity: str) -> "Project":
        """The project as one of its several quantities sees it."""
        sensor = self.settings.sensor
        readings = self._all_readings[sensor.quantities.index(quantity)] if sensor.replay else None
        own = copy.copy(self)
        own.settings = self.settings.model_copy(update={"sensor": sensor.of(quantity)})
        own._whole, own.__dict__["readings"] = self, readings
        return own

    @property
    def siblings(self) -> list["Project"]:
        """One for each quantity that shares the nodes and their frames with this one's, its own included."""
        return [*map(self._whole.of, self._whole.settings.sensor.quantities)] if self._whole else [self]

    @property
    def files(self) -> list[Path]:
        """The project file, the tables that it names, and every other file resolved so far."""
        for relative in filter(None, (self.settings.network.nodes, self.settings.network.links)):
            with suppress(FieldmeshError):  # reported by whatever reads it
                self.resolve(relative)
        with suppress(FieldmeshError):
            self._replay_files()
        return list(self._files)

    def count_as_read(self, paths: Iterable[Path]) -> None:
        """Adds to `files` those that a task read when it made a design that is being reused."""
        self._files |= dict.fromkeys(paths)

    def _absolute(self, relative: str) -> Path:
        return self.folder / os.path.expanduser(relative.strip().replace("\\", "/"))

    def resolve(self, relative: str | Path) -> Path:
        """The path of a file that the project names. It must exist."""
        written = _split_sheet(relative)[0]
        path = self._absolute(written)
        found = _find(path)
        if found is None:
            text = f"there is no file {quoted(written)}. "
            if re.match(r"[A-Za-z]:[\\/]", written) and os.name != "nt":
                text += "That is a Windows drive; give the path from the project's folder."
            else:
                hint = suggestion(path.name, _listing(_find(path.parent))).strip()
                text += hint or f"Paths start from {self.folder}."
            key = self._key_of(str(relative))
            raise self.problem(key, text) if key else FieldmeshError(f"{self._file.name}: {text}")
        if found.is_file():
            self._files[found] = None
        return found

    def _key_of(self, written: str) -> str | None:
        for section, keys in self._file.raw.items():
            for key, value in keys.items() if isinstance(keys, dict) else ():
                if written in (
                    value if isinstance(value, list) else [value] if isinstance(value, str) else []
                ):
                    return f"{section}.{key}"
        return None

    def _account(self, name: str, quirks: dict[str, Quirk] | None = None) -> Account:
        self.accounts[name] = Account(name, self.warnings, quirks={} if quirks is None else quirks)
        return self.accounts[name]

    def table(self, relative: str | Path) -> Table:
        """A table in any format. "book.xlsx#Sheet" picks a sheet."""
        return self._table(relative, "network")

    def signal_table(self, relative: str | Path) -> Table:
        """A table spelt as [sensor] says, whose header may be made of numeric node ids alone."""
        table = self._table(relative, "sensor")
        return self._table(relative, "sensor", True) if first_row_is_ids(table, self.nodes) else table

    def _table(
        self,
        relative: str | Path,
        section: str,
        first_is_header: bool = False,
        quirks: dict[str, Quirk] | None = None,
    ) -> Table:
        return Table(
            self.resolve(relative),
            self._account(str(relative), quirks),
            sheet=_split_sheet(relative)[1],
            spelling=getattr(self.settings, section),
            section=section,
            first_is_header=first_is_header,
        )

    def node_indices(self, table: Table, column: Column) -> Ints:
        """Each row's index in `nodes`, or -1 for an excluded node. An unknown id is an error."""
        indices, unknown = self.nodes.match_column(table, table.need(column))
        if unknown:
            raise FieldmeshError(f"{table.name}: {unknown}. Mend the ids, or add the nodes.")
        return indices.astype(np.intp)

    @cached_property
    def nodes(self) -> Nodes:
        network = self.settings.network
        if network.nodes:
            return read_nodes(self.table(network.nodes), network, self.problem)
        if network.links:
            return self._nodes_named_by(network.links, links.ids_in_links(self._link_table))
        if self.settings.sensor.replay:
            ids = [name for shapes in self._shapes for shape in shapes for name in shape.ids()]
            ids = list({canonical(name): name for name in ids}.values())
            ids = natural_order(ids) if max(map(len, self._shapes)) > 1 else ids
            return self._nodes_named_by(self.settings.sensor.replay, ids)
        raise self.problem("network.nodes", 'is needed. Name a table of the nodes, like nodes = "nodes.csv".')

    def _nodes_named_by(self, source: str, ids: list[str]) -> Nodes:
        if not ids:
            raise FieldmeshError(f"{source}: its column of ids is empty. Fill it in.")
        nodes = Nodes(ids, source, self.settings.network, self.problem)
        for one, other in lookalikes(ids)[:SHOWN]:
            pair = f"{quoted(one)} and {quoted(other)}"
            self.warnings.append(f"{source}: {pair} count as two nodes. If they are one, spell them alike.")
        return nodes

    @cached_property
    def _link_table(self) -> Table:
        table = self.table(self.settings.network.links or "")
        links.name_link_columns(table, self.settings.network)
        return table

    @cached_property
    def links(self) -> Sparse:
        """The share of frames that arrive, [from, to], before `loss`."""
        network = self.settings.network
        if network.links:
            nodes = self.nodes
            try:
                return links.measured_links(self._link_table, nodes, network)
            finally:
                self.__dict__.pop("_link_table", None)
        if network.range_m:
            return links.links_in_range(self.nodes, network.range_m, self.problem)
        return links.all_links(len(self.nodes), self.problem)

    def _replay_files(self) -> list[str]:
        replay = self.settings.sensor.replay
        if not replay:
            return []
        pattern = replay.replace("\\", "/")
        if re.search(r"[*?]", pattern):
            names = glob.glob(os.path.expanduser(pattern), root_dir=self.folder)
        elif (folder := self.resolve(replay)).is_dir():
            names = [
                f"{pattern.rstrip('/')}/{name}" for name in _listing(folder) if _TABLE_FILE.fullmatch(name)
            ]
        else:
            return [replay]
        network = self.settings.network
        taken = {self._absolute(name) for name in (network.nodes, network.links) if name} | {self.path}
        names = [
            name
            for name in sorted(names)
            if not _NOT_DATA.match(Path(name).name) and self._absolute(name) not in taken
            if self.resolve(name).is_file()
        ]
        if not names:
            raise self.problem("sensor.replay", f"{quoted(replay)} holds no tables. Check the path.")
        return names

    @cached_property
    def _sensors(self) -> list[SensorSettings]:
        sensor = self.settings.sensor
        return [sensor.of(quantity) for quantity in sensor.quantities] or [sensor]

    @cached_property
    def _shapes(self) -> list[list[Shape]]:
        return [self._find_shapes(sensor) for sensor in self._sensors]

    def _find_shapes(self, sensor: SensorSettings) -> list[Shape]:
        network = self.settings.network
        nodes = self.nodes if network.nodes or network.links else None
        names = self._replay_files()
        finder = ShapeFinder(sensor, nodes, IdLookup(network.exclude), several=names != [sensor.replay])
        shapes: list[Shape] = []
        problems: dict[str, Quirk] = {}
        cells, listed_quantities = 0, self.settings.sensor.quantities
        lacking: list[quantities.Lacking] = []  # of several quantities, a file need not hold each
        for name, file_id in zip(names, file_ids(names, nodes), strict=True):
            named = quantities.of_file(name, listed_quantities) if finder.several else ""
            if named and named != sensor.quantity:
                continue
            try:
                table = self._table(name, "sensor", quirks=self._quirks)
                if sensor.columns is None and not finder.several and first_row_is_ids(table, nodes):
                    table = self._table(name, "sensor", True, self._quirks)
                shape = (replace(finder, several=False) if named else finder).find(table, file_id)
                if len(listed_quantities) > 1:
                    if shape.node is not None or shape.by_file_name:
                        quantities.code_of_quantity(table, sensor)
                    self.accounts[f"{name}:{sensor.quantity}"] = self.accounts.pop(name)
                shapes.append(shape)
                cells += len(table) * len(table.columns)
            except FieldmeshError as error:
                if isinstance(error, quantities.Lacking) and len(listed_quantities) > 1:
                    lacking.append(error)
                    del self.accounts[name]
                    continue
                for line in str(error).splitlines():
                    problems.setdefault(line.removeprefix(name), Quirk(line)).files[name] = None
            if cells > limits.CELLS:
                raise limits.too_large(str(sensor.replay), "has too many cells", f"{limits.CELLS:,}")
        raise_all([str(problem) for problem in problems.values()])
        if not shapes:
            held = f" {lacking[0].held}" if lacking else ""
            raise self.problem(
                "sensor.quantity",
                f"no table to replay holds {sensor.quantity}.{held} Add it, or take it off the list.",
            )
        return shapes

    @cached_property
    def readings(self) -> Readings | None:
        """The replayed readings. Of several quantities the first; `of` gives each, on the same epochs."""
        return self._all_readings[0] if self.settings.sensor.replay else None

    @cached_property
    def _all_readings(self) -> list[Readings]:
        network, sensor, nodes = self.settings.network, self.settings.sensor, self.nodes
        # Tables that were opened to find the nodes serve once, and their text is then let go.
        shapes = self._shapes
        del self._shapes
        first = shapes[0][0]
        account = first.table.account
        if account.name != sensor.replay:
            account = self._account(str(sensor.replay))
            account.note(counted(len({shape.table.name for some in shapes for shape in some}), "file"))
        zone = parse_zone(sensor.zone) if sensor.zone else None
        found = read_readings(list(zip(self._sensors, shapes, strict=True)), nodes, zone, account)
        if not (network.nodes or network.links or first.by_file_name) and first.node is None:
            for readings in found:
                sense.warn_of_strangers(readings.values, nodes, account)
        return found


def open_project_file(path: str | Path, overrides: Mapping[str, object] | None) -> tuple[Path, ProjectFile]:
    given = Path(path)
    if os.path.isdir(given):
        folder, given = given, _find(given / FILE_NAME) or given / FILE_NAME
        if not given.exists():
            hidden = (folder / f"{FILE_NAME}.txt").exists()
            remedy = f"Rename {FILE_NAME}.txt to it." if hidden else "`fieldmesh init` makes a project."
            raise FieldmeshError(f"{folder}: has no {FILE_NAME}. {remedy}")
    elif not os.path.exists(given):
        hint = suggestion(given.name, _listing(given.parent)) or " `fieldmesh init` makes a project."
        raise FieldmeshError(f"{given}: there is no such project file or folder.{hint}")
    return given.absolute(), ProjectFile(given, str(given), overrides or {})


def load_project(path: str | Path, overrides: Mapping[str, object] | None = None) -> Project:
    """Reads a project file, or the one in a folder.

    `overrides` replace dotted keys, as in {"network.loss": 0.3}; None puts a key back to its default.
    """
    absolute, file = open_project_file(path, overrides)
    return Project(absolute, file, file.validate(Settings, file.raw))
