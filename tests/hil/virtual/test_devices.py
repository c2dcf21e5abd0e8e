"""What ordinary ESP32 programs use: pins, devices, storage and sleep."""

import pytest

from fieldmesh_hil.virtual import Dht, Ds18b20, NeoPixels, Ssd1306, VirtualBoards
from fieldmesh_hil.virtual.devices import _with_crc
from support.boards import wait_for
from support.virtual_repl import Repl, read_until


@pytest.fixture(scope="module")
def shared_board():
    with VirtualBoards(1) as (board,), Repl(board) as repl:
        assert repl.value("(gc.mem_free() > 0, vfs.__name__, bdev.ioctl(5, 0))") == (True, "vfs", 4096)
        repl.run("import esp, esp32, machine, os, time; from machine import Pin, PWM; esp.osdebug(None)")
        yield board, repl


def test_every_listed_module_imports(shared_board):
    _, repl = shared_board
    names = repl.run("help('modules')").rpartition("Plus")[0].split()
    assert {"espnow", "_espnow", "dht", "esp32"} <= set(names) and "termios" not in names
    repl.run(f"for name in {names}: __import__(name)")
    repl.run("os.mkdir('pack')")
    repl.put("pack/__init__.py", "from . import part")
    repl.put("pack/part.py", "x = 1")
    assert repl.value("(__import__('pack').part.x, os.listdir())") == (1, ["boot.py", "pack"])


def test_files_are_dated_by_the_board(shared_board):
    _, repl = shared_board
    repl.run("machine.RTC().datetime((2011, 5, 6, 0, 12, 0, 0, 0)); open('pack/dated', 'w').close()")
    assert repl.value("time.gmtime(os.stat('pack/dated')[8])[:4]") == (2011, 5, 6, 12)


def test_ds18b20(shared_board):
    board, repl = shared_board
    assert _with_crc(bytes.fromhex("021cb801000000"))[-1] == 0xA2  # the maker's worked example
    repl.run("import onewire, ds18x20; bus = ds18x20.DS18X20(onewire.OneWire(Pin(13)))")
    assert repl.value("bus.scan()") == [] and "OneWireError" in repl.error("bus.convert_temp()")
    cold, warm = Ds18b20(-10.125, serial=5), Ds18b20(25.0625, serial=6)
    board.connect(13, cold)
    board.connect(13, warm)
    assert repl.value("sorted(map(bytes, bus.scan()))") == [cold.rom, warm.rom]
    assert repl.value(f"(bus.convert_temp(), bus.read_temp({cold.rom}))[1]") == 85
    repl.run("time.sleep_ms(750)")
    assert repl.value(f"[bus.read_temp(rom) for rom in {cold.rom, warm.rom}]") == [-10.125, 25.0625]
    warm.fault = "checksum"
    assert "CRC" in repl.error(f"bus.read_temp({warm.rom})")


def test_dht(shared_board):
    board, repl = shared_board
    sensor = Dht(22, -3.5, 61.2)
    board.connect(14, sensor)
    sensor.rest_s = 60
    repl.run("import dht; d = dht.DHT22(Pin(14)); d.measure()")
    assert repl.value("(d.temperature(), d.humidity())") == pytest.approx((-3.5, 61.2))
    assert "ETIMEDOUT" in repl.error("d.measure()")
    sensor.rest_s, sensor.temperature = 0, 8.0
    assert repl.value("[d.measure() or d.temperature() for _ in 'ab']") == pytest.approx([-3.5, 8])
    sensor.fault = "checksum"
    assert "checksum" in repl.error("d.measure()")


def test_leds_servo_echo_and_display(shared_board):
    board, repl = shared_board
    strip, display = NeoPixels(2), Ssd1306()
    board.connect(5, strip)
    board.attach(display, 0x3C)
    board.set_pulse(18, 583)
    repl.run(r"""
        import framebuf, neopixel
        leds = neopixel.NeoPixel(Pin(5), 2); leds[1] = (1, 2, 3); leds.write()
        servo = PWM(Pin(15), freq=50, duty_ns=1_500_000)
        image = bytearray(1024)
        framebuf.FrameBuffer(image, 128, 64, framebuf.MONO_VLSB).pixel(100, 43, 1)
        i2c = machine.I2C(0)
        for byte in (0x20, 0, 0x21, 0, 127, 0x22, 0, 7, 0xAF): i2c.writeto(0x3C, bytes((0x80, byte)))
        i2c.writevto(0x3C, (b'\x40', image))
    """)
    assert strip.colours == [(0, 0, 0), (1, 2, 3)]
    assert board.pwm(15) == pytest.approx((50, 0.075), rel=1e-3)
    assert display.on and display.pixels[43, 100] and display.pixels.sum() == 1
    assert repl.value("[machine.time_pulse_us(Pin(n), 1, 1000) for n in (18, 19)]") == [583, -2]
    assert "ValueError" in repl.error("servo.duty(1024)")
    assert "TypeError" in repl.error("servo.duty(51.2)")


@pytest.mark.parametrize("idle", ["time.sleep_ms(50)", "pass"])
def test_pin_interrupts(shared_board, idle):
    board, repl = shared_board
    repl.run("seen = []; Pin(21, Pin.IN, Pin.PULL_UP).irq(seen.append, Pin.IRQ_FALLING)")
    repl.start(f"while len(seen) < 2: {idle}")
    for level in (0, None, 0, None):
        board.drive(21, level)
    repl.finish()
    assert repl.value("seen == [Pin(21)] * 2")


def test_sleep_and_what_outlasts_it():
    with VirtualBoards(1) as (board,), Repl(board) as repl:
        repl.run("""
            import esp32, espnow, machine, network
            from machine import Pin
            network.WLAN().active(True); e = espnow.ESPNow(); e.active(True)
            esp32.wake_on_ext0(Pin(4, Pin.IN, Pin.PULL_UP), esp32.WAKEUP_ALL_LOW)
            store = esp32.NVS('app'); store.set_i32('count', -7); store.commit()
            machine.lightsleep(5); assert machine.wake_reason() == machine.TIMER_WAKE
        """)
        assert "(-4354, 'ESP_ERR_NVS_NOT_FOUND')" in repl.error("store.get_i32('other')")
        repl.start("machine.lightsleep(); print(machine.wake_reason(), e.any())")
        wait_for(lambda: board.asleep == "light")
        board.hear(b"sender", b"unheard")
        sent = board.bytes_to_board
        repl.serial.write(b"\x03")
        wait_for(lambda: board.bytes_to_board > sent)
        board.drive(4, 0)
        assert repl.finish().split() == ["2", "False"]

        board.drive(4, None)
        facts = "m.reset_cause(), m.wake_reason(), m.wake_pins(), m.RTC().memory()"
        repl.put("main.py", f"import esp32, machine as m; print({facts}, esp32.NVS('app').get_i32('count'))")
        repl.start("""
            Pin(2, Pin.OUT, value=1, hold=True); Pin(5, Pin.OUT, value=1)
            esp32.wake_on_ext1([Pin(32), Pin(33)], esp32.WAKEUP_ANY_HIGH)
            machine.RTC().memory(b'kept'); machine.deepsleep()
        """)
        wait_for(lambda: board.asleep == "deep")
        assert (board.output(2), board.output(5)) == (1, None)
        board.drive(33, 1)
        read_until(repl.serial, b"4 3 (33,) b'kept' -7")
        board.reset()
        read_until(repl.serial, b"1 0 () b'' -7")
