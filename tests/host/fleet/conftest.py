import shutil
from types import SimpleNamespace

import pytest

from fieldmesh.fleet import deploy_boards, link
from fieldmesh.project import load_project
from fieldmesh_hil.virtual import project_boards
from support.fleet import small


@pytest.fixture(autouse=True)
def usb(monkeypatch):
    """The computer's USB ports, as tests see them: none, unless a test adds some."""
    ports = []
    monkeypatch.setattr(link, "usb_ports", lambda: list(ports))
    return ports


@pytest.fixture(scope="session")
def _images(tmp_path_factory, program):
    program("micropython")
    project, design = small(tmp_path_factory.mktemp("deployed"))
    with project_boards(project) as boards:
        deploy_boards(project, design, boards.ports, start=False).check()
        return project.folder, design, [board.save_flash() for board in boards]


@pytest.fixture
def mesh(_images, tmp_path, request):
    """Three boards in a line that run the project `small`. A parameter gives their transport."""
    folder, design, images = _images
    project = load_project(shutil.copytree(folder, tmp_path / "project"))
    with project_boards(project, transport=getattr(request, "param", None)) as boards:
        for board, image in zip(boards, images, strict=True):
            board.load_flash(image)
        yield SimpleNamespace(project=project, design=design, boards=boards, out=tmp_path / "boards.run")
