"""A row of emulated boards that can be updated, and a look at what their flash holds."""

import json

from benchmarks.support.sleeping import write_line
from benchmarks.support.updating import Site

EDIT = {"task.width": 1.5}


def line(folder, count=4, loss=0.3, period_s=None):
    """Nodes 0, 1, 2... that stay awake, each of which hears only the next, once they have measured."""
    site = Site(write_line(folder, count, loss, period_s, sleep="none"))
    while not site.results:
        site.run(2)
    return site


def release_of(flash):
    return json.loads(flash.read("current"))


def holds(flash, release, named=None):
    """Whether `current`, or what it is given in its place, names all of that release, byte for byte."""
    named = named or release_of(flash)
    code = flash.folder / named["code"]
    files = {
        path.relative_to(code).as_posix(): path.read_bytes() for path in code.rglob("*") if path.is_file()
    }
    return (
        files == release.code
        and all(flash.read(named[role]) == data for role, data in release.data.items())
        and all(named[key] == value for key, value in {"program": release.program, **release.about}.items())
    )
