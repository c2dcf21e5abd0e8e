"""Power is cut at every flash write of a deploy: on an image for all writes, and on a board for some."""

import hashlib
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from pathlib import Path

import pytest

from fieldmesh.fleet import deploy_boards
from fieldmesh.fleet.deploy import Releases
from fieldmesh.fleet.install import Installer
from fieldmesh.fleet.link import Link
from fieldmesh.fleet.repl import Repl
from fieldmesh.fleet.session import stopped_boards
from fieldmesh.shipped import shipped
from fieldmesh_hil.virtual import VirtualBoards
from support.boards import wait_for
from support.fleet import small, status

MAIN = hashlib.sha256(shipped("firmware/main.py").read_bytes()).hexdigest()


def whole(release):
    files = [*release.code.values(), *release.data.values()]
    return [MAIN, release.about["design"], sorted(hashlib.sha256(data).hexdigest() for data in files)]


def install(board, release, cut_at=None):
    """The image before it, and the statements that the installer ran."""
    with stopped_boards([board.port]) as (sessions, _):
        session, statements = sessions[board.port], []
        session.stopped = False
        image = board.save_flash()
        board.cut_power_at_write(cut_at)

        def exchange(statement, timeout_s):
            statements.append(statement)
            return Repl._exchange(session.repl, statement, timeout_s)

        session.repl._exchange = exchange
        with ThreadPoolExecutor() as pool:
            job = pool.submit(Installer(session).install, release)
            wait_for(lambda: job.done() or not board.powered)
            session.link.abandon()  # rather than wait for its timeouts
        assert (job.exception() is None) == (cut_at is None) == board.powered
    return image, statements


def design_after_boot(board):
    with Link(board.port) as link:
        board.power_on()
        assert link.read_until(b"fieldmesh: ", 30)
        line = link.read_line(30).decode()
    return None if line.startswith("no release is installed") else status(board).design


@pytest.mark.parametrize("update", [False, True], ids=["first install", "update"])
def test_a_cut_leaves_the_old_release_or_the_new_or_says_so(program, tmp_path, update):
    micropython = program("micropython")
    old = Releases(*small(tmp_path, method="sums", rows=5)).of(0, 6)
    project, design = small(tmp_path)
    new = Releases(project, design).of(0, 6)
    with VirtualBoards(1) as boards:
        board = boards[0]
        if update:
            install(board, old)
        before = board.flash_writes
        image, statements = install(board, new)
        writes = board.flash_writes - before

        (tmp_path / "image").write_bytes(image)
        (tmp_path / "calls").write_text(json.dumps(statements))
        script = Path(__file__).with_name("cut_every_write.py")
        words = [micropython, "-X", "heapsize=16M", script, tmp_path / "image", tmp_path / "calls"]
        done = subprocess.run(words, capture_output=True, text=True, timeout=200)
        assert done.returncode == 0, done.stdout[-600:] + done.stderr
        states = [json.loads(line) for line in done.stdout.splitlines()]
        assert len(states) - 1 == pytest.approx(writes, rel=0.03) and writes > 300
        earlier = [whole(old)] if update else [[None, None, []], [MAIN, None, []]]
        assert [state for state, _ in groupby(states)] == [*earlier, whole(new)]

        for cut_at in (writes - 8, writes // 2):
            board.load_flash(image)
            install(board, new, cut_at)
            allowed = [old.about["design"] if update else None] + [design.id] * (cut_at > writes // 2)
            assert design_after_boot(board) in allowed
        [mended] = deploy_boards(project, design, [board.port]).check().boards
        assert mended.sent_bytes < sum(map(len, new.code.values())), "what had arrived is not sent again"
        assert status(board).design == design.id
