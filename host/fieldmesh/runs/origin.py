"""Where a run came from, so that what is written from it spares its project's inputs."""

import json
import os
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from fieldmesh.project import Project
from fieldmesh.project.outputs import projects_around, sparing
from fieldmesh.runs.reader import Run


def origin_of(project: Project, run: Path) -> str:
    """The project file and then its inputs, as paths from the run's folder, in JSON."""
    paths = []
    for file in map(os.path.realpath, project.files):
        with suppress(ValueError):  # on Windows, no relative path leads to another drive
            file = os.path.relpath(file, run.resolve().parent)
        paths.append(Path(file).as_posix())
    return json.dumps(paths)


def sparing_origin(run: Run) -> AbstractContextManager[None]:
    """Spares the run and its project's inputs.

    A run that has been moved, or that holds no origin, still knows the name of its project's folder. That
    is looked for in and above the run's folder and the working folder.
    """
    folder, files = run.path.resolve().parent, []
    with suppress(ValueError, TypeError):
        files = [folder / name for name in json.loads(run.origin)]
    projects = [*files[:1], *projects_around(run.path)]
    if name := run.about.get("project"):
        places = dict.fromkeys([folder, *folder.parents, Path.cwd(), *Path.cwd().parents])
        projects += [place / str(name) for place in places]
    return sparing(*filter(os.path.exists, projects), files=[*run.paths, *files])
