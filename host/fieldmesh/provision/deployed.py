"""The designs that boards may be running, or have in their logs. They are never thrown away."""

import contextlib
from pathlib import Path

from fieldmesh.contract import Design
from fieldmesh.errors import FieldmeshError
from fieldmesh.files import drafting
from fieldmesh.project import Project
from fieldmesh.provision.build import STATE_FOLDER, cache_folder


def _folder(project: Project) -> Path:
    return project.folder / STATE_FOLDER / "deployed"


def keep_design(project: Project, design: Design) -> None:
    """Stores the design for good, since only with it can its records be understood."""
    with drafting(_folder(project) / f"{design.id}.npz") as draft:
        draft.write_bytes(design.to_bytes())


def kept_design(project: Project, design_id: str) -> Design | None:
    """The design of that id, if the project's folder holds it undamaged."""
    # The first release kept designs only in its cache, under names that do not show their ids.
    for path in (_folder(project) / f"{design_id}.npz", *cache_folder(project).glob("*.npz")):
        with contextlib.suppress(OSError, FieldmeshError):
            design = Design.from_bytes(path.read_bytes(), path)
            if design.id == design_id:
                return design
    return None
