"""The chip as a program sees it: identity, memory, clocks, resets and sensors."""

import calendar

import pytest

from fieldmesh_hil.virtual import VirtualBoards
from support.boards import wait_for
from support.virtual_repl import Repl, read_until


@pytest.fixture
def board():
    with VirtualBoards(1) as boards:
        yield boards[0]


@pytest.fixture
def repl(board):
    with Repl(board) as repl:
        repl.run("import gc, machine, os, sys, time")
        yield repl


def test_identity_and_files():
    with VirtualBoards(1, chip="c3", macs=["24:0a:c4:01:02:03"]) as (board,), Repl(board) as repl:
        repl.run("import machine, os, sys, utime, time")
        assert repl.value("machine.unique_id()") == bytes.fromhex("240ac4010203")
        assert repl.value("(sys.platform, os.uname().sysname, utime is time)") == ("esp32", "esp32", True)
        assert "ESP32C3" in repl.value("sys.implementation._machine")
        assert repl.value("sys.implementation._mpy >> 10 & 15") not in (
            10,
            11,
        )  # not Xtensa, nor 32-bit RISC-V
        assert repl.value("(os.listdir('/'), os.statvfs('/')[:3])") == (["boot.py"], (4096, 4096, 512))
        repl.run("os.mkdir('lib')")
        repl.put("lib/link.py", "whose = 'mine'")  # also the name of a module behind the stand-ins
        assert repl.value("__import__('link').whose") == "mine"


def test_what_is_not_modelled_raises(repl):
    for code in [
        "machine.SPI(1)",
        "machine.UART(1)",
        "machine.mem32[0]",
        "import socket; socket.socket()",
    ]:
        assert repl.error(code).startswith("NotImplementedError"), code
    assert repl.error("os.system('true')").startswith("AttributeError")


def test_the_heap_is_the_allowance_and_survives_being_filled():
    with VirtualBoards(1, heap_kb=48) as (board,), Repl(board) as repl:
        repl.run("import gc; gc.collect()")
        assert 48 <= repl.value("gc.mem_free()") / 1024 <= 54
        assert repl.value("len(bytearray(46 * 1024))") == 46 * 1024
        assert repl.error("bytearray(54 * 1024)").startswith("MemoryError")
        assert repl.error("#" * 60_000).startswith("MemoryError")
        assert "MemoryError" in repl.error("chain = None\nwhile True: chain = (chain,)")
        repl.transport.enter_raw_repl(soft_reset=True)
        assert repl.value("6 * 7") == 42


def test_ticks_wrap_and_drift(board):
    board.set_clock(start_ms=2**30 - 600_000)
    with Repl(board) as repl:
        repl.run("import time; now = time.ticks_ms(); later = time.ticks_add(now, 700_000)")
        now, later, difference = repl.value("(now, later, time.ticks_diff(later, now))")
        assert 2**30 - 600_000 <= now < 2**30
        assert (later, difference) == (now + 700_000 - 2**30, 700_000)
    board.set_clock(start_ms=2**30 - 1, ppm=200_000)
    with Repl(board) as repl:
        # The calendar does not drift. Each reading of the ticks lies between two of it.
        code = "import time\nf = lambda: (time.time_ns(), time.ticks_us(), time.time_ns())\n"
        repl.run(code + "a = f(); time.sleep_ms(240); b = f()")
        a, b, ticks_ms = repl.value("(a, b, time.ticks_ms())")
    assert 240 <= ticks_ms < 600_000
    assert b[1] - a[1] >= 239_500
    assert 1.19 * (b[0] - a[2]) <= 1000 * (b[1] - a[1]) <= 1.21 * (b[2] - a[0])


def test_the_calendar_starts_in_2000(repl):
    assert repl.value("time.gmtime()[:3]") == (2000, 1, 1)
    repl.run("machine.RTC().datetime((2024, 2, 29, 0, 12, 0, 0, 0))")
    expected = calendar.timegm((2024, 2, 29, 12, 0, 0)) - calendar.timegm((2000, 1, 1, 0, 0, 0))
    assert 0 <= repl.value("time.time()") - expected < 600
    assert repl.value(f"time.localtime({expected})") == (2024, 2, 29, 12, 0, 0, 3, 60)


def test_reset_causes_and_rtc_memory(board, repl):
    repl.put("main.py", "import machine; print('cause', machine.reset_cause(), machine.RTC().memory())")
    repl.start("machine.RTC().memory(b'kept'); machine.deepsleep(20)")
    read_until(repl.serial, b"cause 4 b'kept'")
    repl.serial.write(b"machine.reset()\r")
    read_until(repl.serial, b"cause 2 b'kept'")
    board.power_off()
    assert board.pid is None
    board.power_on()
    read_until(repl.serial, b"cause 1 b''")
    assert board.resets == 3


def test_the_watchdog_outlives_a_soft_reset_and_catches_a_hang(board, repl):
    repl.put("main.py", "import machine; print('cause', machine.reset_cause())")
    repl.start("machine.WDT(timeout=300); machine.soft_reset()")
    read_until(repl.serial, b"cause 3")
    repl.serial.write(b"machine.WDT(timeout=50); sum(range(10**12))\r")
    wait_for(lambda: board.watchdog_resets == 2)


def test_a_fed_or_lengthened_watchdog_does_not_bite():
    with VirtualBoards(2) as boards, Repl(boards[0]) as fed, Repl(boards[1]) as lengthened:
        start = "import machine, time; dog = machine.WDT(timeout=2000)\n"
        fed.start(start + "for _ in range(240): dog.feed(); time.sleep_ms(10)")
        lengthened.run(start + "machine.WDT(timeout=600_000); time.sleep_ms(2400)")
        fed.finish()
        assert [board.resets for board in boards] == [0, 0]


def test_timers(repl):
    repl.run("""
        calls = []
        machine.Timer(0, period=5, callback=lambda timer: calls.append('often'))
        machine.Timer(1, mode=machine.Timer.ONE_SHOT, period=1, callback=lambda timer: calls.append('once'))
        while len(calls) < 5: time.sleep_ms(10)
    """)
    assert repl.value("calls.count('once')") == 1


def test_i2c_reaches_the_attached_chips(board, repl):
    board.attach("sht3x", pins=(22, 21))
    board.attach("bme280", address=0x77)
    board.set_weather(temperature=30.0)
    repl.run("bus = machine.I2C(0, scl=machine.Pin(22), sda=machine.Pin(21))")
    assert repl.value("(bus.scan(), machine.SoftI2C(4, 5).scan())") == ([0x44, 0x77], [0x77])
    assert repl.value("bus.readfrom_mem(0x77, 0xD0, 1)") == b"\x60"
    reply = repl.value(r"(bus.writeto(0x44, b'\x24\x00'), time.sleep_ms(17), bus.readfrom(0x44, 6))")[2]
    assert -45 + 175 * int.from_bytes(reply[:2]) / 65535 == pytest.approx(30, abs=0.01)
    board.detach(0x44)
    assert repl.error("bus.readfrom(0x44, 6)") == "OSError: [Errno 19] ENODEV"


def test_adc_and_pins(board, repl):
    board.set_voltage(34, 1.25)
    assert repl.value("machine.ADC(machine.Pin(34)).read_uv()") == pytest.approx(1.25e6, abs=2000)
    assert repl.value("machine.ADC(34, atten=machine.ADC.ATTN_0DB).read_u16()") == 65535
    assert repl.error("machine.ADC(21)") == "ValueError: invalid pin"
    assert repl.value("machine.ADC(4).read()") == 0
    assert "OSError" in repl.error("import network; network.WLAN().active(True); machine.ADC(4).read()")
    repl.run(
        "machine.Pin(2, machine.Pin.OUT).on(); button = machine.Pin(5, machine.Pin.IN, machine.Pin.PULL_UP)"
    )
    assert (board.output(2), board.output(5), repl.value("button()")) == (1, None, 1)
    board.set_voltage(5, 0)
    assert repl.value("button()") == 0
