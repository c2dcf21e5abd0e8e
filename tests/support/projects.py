"""Writes small projects for the tests of the readers."""

import pytest

from fieldmesh.errors import FieldmeshError
from fieldmesh.project import load_project

_SECTION = dict.fromkeys(["nodes", "links", "range_m", "exclude", "delivery_unit"], "network")
_SECTION |= dict.fromkeys(["node_columns", "link_columns", "link_channels"], "network")
_FILES = {"nodes": "nodes.csv", "links": "links.csv", "replay": "log.csv"}


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def project_of(folder, **keys):
    """The values of nodes, links and replay are the files' contents. Other keys default to [sensor]."""
    overrides = {}
    for key, value in keys.items():
        if key in _FILES and (isinstance(value, bytes) or "\n" in str(value) or "\r" in str(value)):
            value = write(folder / _FILES[key], value).name
        overrides[key if "." in key else f"{_SECTION.get(key, 'sensor')}.{key}"] = value
    return load_project(write(folder / "fieldmesh.toml", '[task]\nkind = "average"\n'), overrides)


def refusal(action):
    """The message with which `action` fails."""
    with pytest.raises(FieldmeshError) as caught:
        action()
    return str(caught.value)


def warned(project, *words):
    return any(all(word in warning for word in words) for warning in project.warnings)
