"""An app is checked, and its files gathered, before anything runs."""

import pytest

from fieldmesh.contract import Design
from fieldmesh.fleet.deploy import Releases
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.provision.review import review_project
from support.fleet import small
from support.projects import refusal, write

APP = 'app = "app.py"'
GOOD = "import helper\n\ndef on_result(result):\n    helper.act()\n"


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("def on_result(result:\n", "app.py, line 1"),
        ("import numpy\ndef on_result(result): pass\n", "app.py, line 1: imports numpy"),
        ("import helper\ndef on_result(result): pass\n", "helper.py, line 1: uses time.monotonic"),
        ("def onresult(result): pass\n", "app.py: has no function on_result"),
        ("class App:\n    def on_result(self, result): pass\n", "app.py: has no function on_result"),
        ("\ndef on_result(): pass\n", "line 2: on_result must be a plain function of one argument"),
        ("def on_result(node, values): pass\n", "of one argument"),
        ("async def on_result(result): pass\n", "a plain function"),
        ("def on_result(result):\n    yield\n", "a plain function"),
        (None, 'board.app: there is no file "app.py"'),
    ],
)
def test_an_app_that_cannot_work_is_refused(tmp_path, source, words):
    write(tmp_path / "helper.py", "import time; time.monotonic()\n")
    if source:
        write(tmp_path / "app.py", source)
    assert words in refusal(lambda: small(tmp_path, board=APP))
    assert words in "".join(review_project(tmp_path).problems)


def test_a_change_to_the_app_or_to_what_it_imports_makes_another_design(tmp_path):
    write(tmp_path / "app.py", GOOD)
    write(tmp_path / "helper.py", "def act(): pass\n")
    first = small(tmp_path, board=APP)[1]
    assert Design.from_bytes(first.to_bytes(), "").fingerprint() == first.id
    ids = {first.id}
    for name in ("app.py", "helper.py"):
        write(tmp_path / name, (tmp_path / name).read_text() + "limit = 2\n")
        ids.add(design_for(load_project(tmp_path)).id)
    assert len(ids) == 3


def test_only_a_board_with_an_app_holds_code_for_one_and_has_time_left_for_it(tmp_path):
    write(tmp_path / "app.py", GOOD)
    write(tmp_path / "helper.py", "def act(): pass\n")
    plain, with_app = (small(tmp_path, board=board) for board in ("", APP + "\napp_ms = 900"))
    held = [{path.rpartition("/")[2] for path in Releases(*each).of(0, 0).code} for each in (plain, with_app)]
    assert held[1] - held[0] == {"app.py", "helper.py", "app_runner.py", "app_host.py"}
    timing = with_app[1].timing
    assert timing.finish_rounds * timing.round_us > 900_000
