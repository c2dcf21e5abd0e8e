"""Each fault does to a board what it would do to a real one."""

import os
import random
import signal
import subprocess

import pytest
import serial

from fieldmesh_hil.virtual import VirtualBoards
from support.boards import wait_for
from support.virtual_repl import PATIENCE_S, Repl, read_until


@pytest.fixture
def board():
    with VirtualBoards(1) as boards:
        yield boards[0]


def test_power_cut_at_each_write_leaves_the_old_file_or_the_new(board):
    replace = "import os\nwith open('next', 'w') as f: f.write('new' * 100)\nos.rename('next', 'file')"
    with Repl(board) as repl:
        repl.put("file", "old")
        image, before = board.save_flash(), board.flash_writes
        repl.run(replace)
        writes = board.flash_writes - before
    found = set()
    for cut in range(1, writes + 2):
        board.load_flash(image)
        with Repl(board) as repl:
            board.cut_power_at_write(cut)
            before = board.flash_writes
            repl.start(replace)
            if cut <= writes:
                wait_for(lambda: not board.powered)
                assert board.flash_writes - before == cut
                board.power_on()
                repl.transport.enter_raw_repl(soft_reset=False)
            else:
                repl.finish()
            found.add(repl.value("open('file').read()"))
    assert found == {"old", "new" * 100}


def test_a_corrupt_file_system_is_reported_not_formatted(board):
    junk = random.Random(0).randbytes(len(board.save_flash()))
    with serial.Serial(board.port) as port:
        board.load_flash(junk)
        read_until(port, b"corrupted")
        port.write(b"\x03")
        read_until(port, b">>> ")
    assert board.save_flash() == junk


def test_reboot_on_open_is_deaf_for_as_long_as_asked(board):
    board.reboot_on_open(deaf_s=3600)
    with serial.Serial(board.port) as port:
        wait_for(lambda: board.resets == 1)
        port.write(b"'too early'\r")
        wait_for(lambda: board.bytes_to_board)
        assert (board.resets, board.pid) == (1, None)


def test_a_board_that_reboots_on_open_comes_up_noisily_without_what_it_missed(board):
    board.reboot_on_open()
    with serial.Serial(board.port) as port:
        wait_for(lambda: board.resets == 1)
        port.write(b"'too early'\r")
        still_deaf = wait_for(lambda: board.bytes_to_board) and board.pid is None
        assert not read_until(port, b"information.\r\n>>> ").isascii()
        port.write(b"6 * 7\r")
        assert b"early" not in read_until(port, b"42") or not still_deaf


def test_never_answering(board):
    board.never_answer()
    with serial.Serial(board.port, timeout=0.2) as port:
        port.write(b"\x03\x01")
        board.reset()
        assert port.read(1) == b""
        board.never_answer(False)
        port.write(b"\x01")
        read_until(port, b"raw REPL")


@pytest.mark.parametrize("transport", ["pty", "socket"])
def test_a_port_vanishes_and_returns_under_a_new_name(transport):
    with VirtualBoards(1, transport=transport) as (board,):
        old = board.port
        with Repl(board) as repl:
            repl.run("kept = 5")
            board.unplug()
            with pytest.raises(serial.SerialException):
                repl.serial.read(100)
        assert board.replug() == board.port != old
        with pytest.raises(serial.SerialException):
            serial.serial_for_url(old)
        with Repl(board) as repl:
            assert repl.value("kept") == 5


def test_a_socket_serves_one_host_at_a_time():
    with VirtualBoards(1, transport="socket") as (board,), Repl(board) as repl:
        with pytest.raises(serial.SerialException):
            serial.serial_for_url(board.port, timeout=PATIENCE_S).read(1)
        assert repl.value("6 * 7") == 42


def test_the_input_ring_keeps_259_bytes_for_a_busy_program_and_all_for_a_reader(board):
    data = bytes(range(10, 250)) * 4
    with Repl(board) as repl:
        repl.start("import sys; print(list(sys.stdin.buffer.read(960)))")
        repl.serial.write(data)
        assert repl.finish().strip() == str(list(data))
        repl.start("""
            import select, time
            try:
                time.sleep(3600)
            except KeyboardInterrupt:
                poll = select.poll(); poll.register(sys.stdin, select.POLLIN)
                kept = []
                while poll.poll(0): kept += sys.stdin.buffer.read(1)
                print(kept)
        """)
        repl.serial.write(data + b"\x03")
        assert repl.finish().strip() == str(list(data[:259]))


def test_a_byte_is_flipped_in_either_direction(board):
    with Repl(board) as repl:
        repl.start("import sys\nwhile True: sys.stdout.buffer.write(sys.stdin.buffer.read(4))")
        board.flip_byte("to_board", after=1, mask=0x20)
        board.flip_byte("to_host", after=6)
        repl.serial.write(b"aaaabbbbdddd")
        assert repl.serial.read(12) == b"aAaabbcbdddd"


def test_an_upload_on_a_slow_line_outlasts_the_watchdog(board):
    with Repl(board) as repl:
        repl.run("import machine")
        board.set_baud(9600)
        repl.serial.write(b"machine.WDT(timeout=300)\x04" + b"#" * 4000 + b"\nprint('whole')\x04")
        assert b"whole" not in read_until(repl.serial, b"task_wdt")
        assert board.watchdog_resets == 1


def test_output_never_blocks_a_board(board):
    flood = "import machine\nfor _ in range(%d): print('x' * 999)\nmachine.Pin(%d, machine.Pin.OUT).on()"
    with Repl(board) as repl:
        repl.start(flood % (100, 4))  # far more than a terminal holds
        wait_for(lambda: board.output(4))
        assert repl.serial.read(100_100).split() == [b"x" * 999] * 100
        repl.finish()
        repl.start(flood % (100, 5))
    wait_for(lambda: board.output(5))


def test_a_crashed_interpreter_reboots_as_after_a_panic(board):
    with Repl(board) as repl:
        os.kill(board.pid, signal.SIGKILL)
        read_until(repl.serial, b"Guru Meditation")
        read_until(repl.serial, b">>> ")
    assert board.resets == 1


@pytest.mark.filterwarnings("ignore::DeprecationWarning:serial.rfc2217")
def test_the_auto_reset_circuit():
    with VirtualBoards(1, transport="rfc2217") as (board,):
        with serial.serial_for_url(board.port) as port:
            port.rts = False
            port.dtr = False  # the order that leaves a board alone
            assert board.resets == 0
            port.rts = True
            assert board.pid is None
            port.rts = False
            assert (board.resets, board.in_bootloader) == (1, False)
            port.dtr = True
            port.rts = True
            board.drop_dtr_first()
        wait_for(lambda: board.resets == 2)


def esptool(program, board, *arguments):
    command = [program("esptool"), "--port", board.port, "--after", "no-reset", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE_S)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_esptool_enters_the_loader_by_the_modem_lines(program):
    with VirtualBoards(1, transport="rfc2217") as (board,):
        assert board.mac.hex(":") in esptool(program, board, "--chip", "esp32", "--no-stub", "read-mac")
        assert board.in_bootloader


def test_the_loader_keeps_the_files_unless_it_erases_them(program, board):
    with Repl(board) as repl:
        repl.put("kept", "yes")
        repl.start("import machine; machine.bootloader()")
        read_until(repl.serial, b"waiting for download")
        board.reset()
        repl.transport.enter_raw_repl(soft_reset=False)
        assert repl.value("open('kept').read()") == "yes"
    board.enter_bootloader()
    esptool(program, board, "--before", "no-reset", "erase-flash")
    assert set(board.rom.flash) == {0xFF}
    board.reset()
    with Repl(board) as repl:
        assert repl.value("__import__('os').listdir()") == ["boot.py"]
