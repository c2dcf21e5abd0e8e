"""The fixture for programs that have no project."""

import re
import runpy
from pathlib import Path

import pytest


def test_the_example(virtual_boards):
    example = runpy.run_path(str(Path(__file__).parents[3] / "examples/two-boards/test_lamp.py"))
    example["test_the_button_switches_the_lamp_while_in_range"](virtual_boards)


def test_files_input_and_failures(virtual_boards):
    (board,) = virtual_boards(1)
    board.run(
        "import dht; print(len(dht.own)); print(1 / int(input('n?')))", {"lib/dht.py": f"own = {'x' * 900!r}"}
    )
    assert board.expect(re.compile(r"(\d+)\nn\?"))[1] == "900"
    with pytest.raises(pytest.fail.Exception, match="waited"):
        board.expect("n?", timeout_s=0.05)
    board.write("0\r")
    with pytest.raises(pytest.fail.Exception, match=r"(?s)failed first.*ZeroDivisionError"):
        board.expect("never")
