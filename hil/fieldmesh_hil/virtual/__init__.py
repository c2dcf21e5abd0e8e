"""Virtual ESP32 boards: real MicroPython processes with flash, a serial port and a shared radio.

    with VirtualBoards(3, loss=0.1) as boards:
        boards.ports                      # for mpremote, or pyserial's serial_for_url
        boards.set_delivery(0, 2, 0.0)    # board 2 stops hearing board 0
        boards[1].reset()

Arguments of `VirtualBoards(count, ...)`:

    delivery    (count, count), dense or sparse: the share of frames that get [from, to]. None: all hear all.
    loss        lost on every link on top of that; with `burst`, in outages of that many frames on average
    seed        of the losses
    transport   "pty", "socket", or "rfc2217", which alone carries DTR and RTS to the auto-reset circuit.
                None: a pty where there are any, else a socket.
    chip        "esp32", "esp32s2", "esp32s3", "esp32c3" or "esp32c6"; or one for each board
    heap_kb     what the program may use, on this 64-bit interpreter
    macs        for each board 6 bytes, "aa:bb:cc:dd:ee:ff" or None
    folder      keeps the flash images from one run to the next. None: blank boards.
    frame_bytes 1470, as in MicroPython 1.29, or 250, as in 1.28; or one for each board
    slowness    as in a board profile, where 1 is an ESP32; or one for each board. 0: full speed.

A `VirtualBoard` has:

    identity    mac (bytes), port, pid
    power       power_off(), power_on(), reset(), wait_until_started(), powered, asleep,
                resets, soft_resets, watchdog_resets, set_clock(start_ms, ppm),
                set_sleep_clock(gain, ppm_per_degree)
    flash       flash_writes, flash_erases, cut_power_at_write(k), save_flash(), load_flash(image)
    loader      enter_bootloader(), in_bootloader, rom
    serial      reboot_on_open(deaf_s), never_answer(), unplug(), replug(), set_baud(baud), drop_dtr_first(),
                flip_byte("to_board" | "to_host", after, mask), bytes_to_board, bytes_to_host
    radio       hear(sender, message), tear_read(), jam_send(), send_jammed
    sensors     attach(name of an I2C driver | device, address, pins), detach(),
                set_weather(temperature, humidity, pressure, co2)
    pins        drive(gpio, level), set_voltage(gpio, volts), set_pulse(gpio, width_us), output(gpio),
                pwm(gpio), connect(gpio, Dht() | Ds18b20() | NeoPixels(count)), disconnect(device)

`with project_boards(project) as boards` makes one board for each node of a project.

The 259-byte input ring always drops what a busy program does not read in time. A port is made busy by opening
it with `exclusive=True`; a socket serves one host at a time.
"""

from fieldmesh_hil.virtual.board import VirtualBoard
from fieldmesh_hil.virtual.boards import VirtualBoards
from fieldmesh_hil.virtual.devices import Dht, Ds18b20, NeoPixels, Ssd1306
from fieldmesh_hil.virtual.for_project import project_boards

__all__ = ["Dht", "Ds18b20", "NeoPixels", "Ssd1306", "VirtualBoard", "VirtualBoards", "project_boards"]
