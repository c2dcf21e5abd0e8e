"""Stock mpremote, as a program, against virtual boards."""

import random
import subprocess

import pytest
import serial

from fieldmesh_hil.virtual import VirtualBoards
from support.boards import wait_for
from support.virtual_repl import PATIENCE_S, Repl, read_until


@pytest.fixture
def mpremote(program):
    def run(board, *arguments):
        command = [program("mpremote"), "connect", board.port, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.mark.parametrize("transport", ["pty", "socket"])
def test_exec_run_copy_mount_and_reset(mpremote, tmp_path, transport):
    content = random.Random(1).randbytes(3000)
    (tmp_path / "out.bin").write_bytes(content)
    (tmp_path / "script.py").write_bytes(b'print(repr("""a\nb"""), "\xc2\xb0C")\r\n')
    (tmp_path / "local.py").write_text("answer = 6 * 7\n")
    with VirtualBoards(1, transport=transport) as (board,):
        output = mpremote(
            board,
            *("exec", "import sys; print(sys.platform)", "+", "run", tmp_path / "script.py", "+"),
            *("cp", tmp_path / "out.bin", ":data.bin", "+", "reset"),
        )
        assert output.splitlines()[:2] == ["esp32", "'a\\nb' °C"]
        wait_for(lambda: board.resets == 1)
        output = mpremote(
            board,
            *("cp", ":data.bin", tmp_path / "back.bin", "+", "ls", "+"),
            *("mount", tmp_path, "+", "exec", "import local; print(local.answer)"),
        )
    assert (tmp_path / "back.bin").read_bytes() == content
    assert "3000 data.bin" in output
    assert "boot.py" in output
    assert "42" in output.split()


@pytest.mark.parametrize(
    "loop",
    [
        "while True: time.sleep(3600)",
        "while True: print([0] * 20)",
        "while True: pass",
        "machine.Timer(0, period=5, callback=print)\nwhile True: pass",
        "while True:\n with open('log', 'w') as f: f.write('x')",
    ],
    ids=["sleeping", "printing", "spinning", "spinning with a timer", "writing"],
)
def test_a_running_main_is_interrupted(mpremote, loop):
    with VirtualBoards(1) as (board,):
        with Repl(board) as repl:
            repl.put("main.py", f"import machine, time\nprint('running')\n{loop}\n")
            board.reset()
            read_until(repl.serial, b"running")
        assert mpremote(board, "exec", "print('stopped')").strip() == "stopped"
        assert board.resets == 1


def test_ctrl_c_raises_in_the_program_and_keeps_its_variables():
    with VirtualBoards(1) as (board,), Repl(board) as repl:
        repl.start("import time\nkept = 5\ntime.sleep(3600)")
        repl.serial.write(b"\x03")
        assert repl.transport.follow(PATIENCE_S)[1] == (
            b'Traceback (most recent call last):\r\n  File "<stdin>", line 3, in <module>\r\n'
            b"KeyboardInterrupt: \r\n"
        )
        assert repl.value("kept") == 5


def test_a_soft_reset_runs_main_only_outside_raw_mode():
    with VirtualBoards(1) as (board,), Repl(board) as repl:
        repl.put("boot.py", "print('boot')")
        repl.put("main.py", "print('main', __name__)")
        repl.run("import network; network.WLAN().active(True); forgotten = 1")
        repl.serial.write(b"\x04")
        assert read_until(repl.serial, b"exit\r\n") == (
            b">OK\r\nMPY: soft reboot\r\nboot\r\nraw REPL; CTRL-B to exit\r\n"
        )
        assert repl.error("forgotten").startswith("NameError")
        repl.run("import machine, network")
        assert repl.value("(machine.reset_cause(), network.WLAN().active())") == (5, True)
        repl.serial.write(b"\x02\x04")
        read_until(repl.serial, b"MPY: soft reboot\r\nboot\r\nmain __main__\r\nMicroPython v1.")
        assert (board.resets, board.soft_resets) == (0, 2)


def test_the_friendly_prompt_and_the_plain_raw_repl():
    with VirtualBoards(1) as (board,), serial.Serial(board.port) as port:
        port.write(b"6 * 8\x087\r")
        read_until(port, b"\r\n42\r\n>>> ")
        port.write(b"for i in (1,\r2):\r print(i, ')')\r\r")
        read_until(port, b"... \r\n1 )\r\n2 )\r\n>>> ")
        port.write(b"\x05def f():\r\r  return input('? ')\r\x04f()\rhello\r")
        read_until(port, b"? hello\r\n'hello'\r\n>>> ")
        port.write(b"\x01print(1)\x041/0\x04")
        read_until(port, b">OK1\r\n\x04\x04>OK\x04Traceback")
        read_until(port, b"ZeroDivisionError: divide by zero\r\n\x04>")
