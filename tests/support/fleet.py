"""A small, quick project for tests of the serial work, and ways to look at a board."""

import subprocess
import sys

from fieldmesh.fleet import Remote
from fieldmesh.fleet.link import Link
from fieldmesh.fleet.repl import Repl
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh_node import record

FIELDMESH = [sys.executable, "-m", "fieldmesh_cli"]
ROWS = 7


def reading(epoch, node):
    return 20 + epoch % ROWS + node / 2


def small(
    folder, count=3, sensor='replay = "readings.csv"', board="", method="gather", rows=ROWS, range_m=1.5
):
    """(project, design) of nodes a, b, c... in a line, which find their mean in under a second."""
    ids = "abcdefgh"[:count]
    folder.mkdir(exist_ok=True)
    (folder / "nodes.csv").write_text("id,x,y\n" + "".join(f"{name},{i},0\n" for i, name in enumerate(ids)))
    lines = [
        f"{1_700_000_000 + 60 * row}," + ",".join(str(reading(row, i)) for i in range(count))
        for row in range(rows)
    ]
    (folder / "readings.csv").write_text("\n".join([f"time,{','.join(ids)}", *lines]))
    (folder / "fieldmesh.toml").write_text(
        f'[network]\nnodes = "nodes.csv"\nrange_m = {range_m}\nchannel = 6\n'
        f"[sensor]\n{sensor}\n[board]\n{board}\n"
        f'[task]\nkind = "field"\nbasis = "constant"\nmethod = "{method}"\nrounds = 16\n'
    )
    project = load_project(folder)
    return project, design_for(project)


def command(*arguments, **options):
    """Runs `fieldmesh` as a script would: with no terminal."""
    words = [*FIELDMESH, *map(str, arguments)]
    done = subprocess.run(
        words, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=240, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def port_options(ports):
    return [word for port in ports for word in ("--port", port)]


def on_board(board, *expressions):
    """The last one's value. The board is stopped for them, and then restarted."""
    with Link(board.port) as link:
        repl = Repl(link)
        repl.enter()
        values = [repl.evaluate(expression) for expression in expressions]
        repl.restart()
        link.read_until(b"soft reboot", 10)
    return values[-1]


def put(board, files):
    on_board(
        board,
        *(f"[(f.write({text!r}),f.close()) for f in [open({name!r},'w')]]" for name, text in files.items()),
    )


def status(board):
    with Remote.open(board.port) as node:
        return node.status(30)


def unpacked(pairs):
    return [record.Record(data) for _, data in pairs]
