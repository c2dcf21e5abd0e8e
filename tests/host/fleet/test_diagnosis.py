import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet import attachment, collect_run, deploy_boards, repl, scan
from fieldmesh.fleet.diagnosis import diagnose
from fieldmesh.fleet.selftest import selftest
from fieldmesh.runs import Run
from support.fleet import small
from support.scripted_port import ScriptedNode, ScriptedPort


def start(reason, mode="0x13 (SPI_FAST_FLASH_BOOT)"):
    return f"ets Jun  8 2016 00:22:57\n\nrst:{reason},boot:{mode}\n"


def printed(text):
    return text.replace("\n", "\r\n").encode()


POWER_ON, SOFTWARE = start("0x1 (POWERON_RESET)"), start("0xc (SW_CPU_RESET)")
EARLY_WATCHDOG = start("0x10 (RTCWDT_RTC_RESET)")
BROWN_OUT = "\nBrownout detector was triggered\n\n" + SOFTWARE
LOADER = start("0x1 (POWERON_RESET)", "0x3 (DOWNLOAD_BOOT(UART0/UART1/SDIO_REI_REO_V2))")
ABORT = "abort() was called at PC 0x400dca43 on core 0\n\nBacktrace: 0x4008e6c0:0x3ffc1780\n" + SOFTWARE
PANIC = "Guru Meditation Error: Core  0 panic'ed (%s). Exception was unhandled.\n"
TRACEBACK = (
    'Traceback (most recent call last):\n  File "%s", line 3, in <module>\n  File "x.py", line 9\n%s\n'
)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BROWN_OUT + LOADER + "waiting for download\n", "in its loader"),
        (start("0x15 (USB_UART_CHIP_RESET)", "0x5 (DOWNLOAD(USB/UART0/1))"), "in its loader"),
        (LOADER + "waiting for download\n" + BROWN_OUT, "brown-out"),
        ("E BOD: Brownout detector was triggered\n", "brown-out"),
        (start("0xf (BROWNOUT_RST)"), "brown-out"),
        (start("0x17 (POWER_GLITCH_RESET)"), "glitch in its supply"),
        (EARLY_WATCHDOG + "flash read err, 1000\nets_main.c 371\n", "no firmware"),
        (start("0x7 (TG0WDT_SYS_RST)") + "invalid header: 0xffffffff\n" * 9, "no firmware"),
        (
            start("0x10 (RTCWDT_RTC_RESET)", "0x33 (SPI_FAST_FLASH_BOOT)") + "flash read err, 1000\n",
            "GPIO12 is",
        ),
        ("E (115) esp_image: image at 0x10000 has invalid magic byte\n" + SOFTWARE, "damaged or incomplete"),
        (
            "E (56) boot_comm: mismatch chip ID, expected 5, found 0\nNo bootable app partitions\n",
            "another chip",
        ),
        (
            "spi_flash: Detected size(2048k) smaller than the size in the binary image\n" + ABORT,
            "larger flash",
        ),
        ("E (204) quad_psram: PSRAM ID read error: 0xffffffff\n" + ABORT, "PSRAM that is absent"),
        ("The filesystem appears to be corrupted. If you had important data there, you\n", "file system"),
        (PANIC % "LoadProhibited" + SOFTWARE, "panic (LoadProhibited)"),
        (PANIC % "Interrupt wdt timeout on CPU0" + start("0x8 (TG1WDT_SYS_RESET)"), "interrupt watchdog"),
        ("***ERROR*** A stack overflow in task mp_task has been detected.\n" + ABORT, "stack overflow"),
        ("CORRUPT HEAP: Bad tail at 0x3ffe270a\n" + ABORT, "corrupt heap"),
        ("E (10314) task_wdt: Task watchdog got triggered.\n" + ABORT, "task watchdog"),
        ("assert failed: xQueueReceive queue.c:1531 (( pxQueue ))\n" + SOFTWARE, "firmware (assert)"),
        (ABORT, "firmware (abort())"),
        (start("0x8 (TG1WDT_SYS_RESET)"), "watchdog resets it (TG1WDT_SYS_RESET)"),
        (EARLY_WATCHDOG * 2, "keeps hanging as it starts"),
        (POWER_ON * 3, "keeps losing power"),
        (SOFTWARE * 3, "software keeps restarting"),
        (start("0x5 (DEEPSLEEP_RESET)"), "deep sleep"),
        (
            TRACEBACK % ("boot.py", "NameError: name 'x' isn't defined"),
            "boot.py fails in line 3 with NameError",
        ),
        ("fieldmesh: failed: OSError('WiFi Out of Memory',)\n" + SOFTWARE * 2, "It is out of memory"),
        (" ets Jan  8 2013,rst cause:4, boot mode:(3,4)\n", "ESP8266"),
    ],
    ids=lambda text: text if len(text) < 40 and "\n" not in text else "",
)
def test_the_root_cause_is_named(text, cause):
    assert cause in diagnose(printed(text))


def test_an_ordinary_start_is_no_trouble_and_noise_is_named():
    for text in (
        POWER_ON + EARLY_WATCHDOG + "load:0x3fff0030,len:4728\nentry 0x400805cc\n>>> ",
        SOFTWARE + "fieldmesh: node Brownout of design 0\n",
        TRACEBACK % ("main.py", "KeyboardInterrupt: "),
        POWER_ON + "E (204) quad_psram: PSRAM ID read error: 0xffffffff\nMicroPython v1.29.0\n>>> ",
    ):
        assert diagnose(printed(text)) is None, text
    assert "unreadable" in diagnose(random.Random(1).randbytes(500))


@pytest.mark.parametrize(
    ("text", "cause"), [(LOADER, "in its loader"), (BROWN_OUT, "brown-out")], ids=["loader", "supply"]
)
def test_every_command_gives_the_cause(tmp_path, monkeypatch, text, cause):
    for module, name in ((repl, "SILENCE_S"), (scan, "_NODE_S"), (attachment, "_ATTACH_S")):
        monkeypatch.setattr(module, name, 1.0)
    site = small(tmp_path)

    def said(command):
        with ScriptedPort(printed(text)) as board:
            try:
                return command(board.port).failed[board.port]
            except FieldmeshError as error:
                return str(error)

    commands = (
        lambda port: scan.scan_ports([port]),
        lambda port: deploy_boards(*site, [port]),
        lambda port: collect_run(*site, [port], tmp_path / "a.run"),
        lambda port: selftest(port, None, print, None),
    )
    with ThreadPoolExecutor(len(commands)) as pool:
        for message in pool.map(said, commands):
            assert cause in message


def test_a_node_that_answers_between_its_crashes_is_given_their_cause(tmp_path):
    project, design = small(tmp_path)
    with ScriptedNode(design, 0, {0: 20.0}) as board:
        board.text = printed(BROWN_OUT)
        assert "brown-out" in scan.scan_ports([board.port]).boards[0].state
        board.text = printed(BROWN_OUT)
        collect_run(project, design, [board.port], tmp_path / "a.run", epochs=0)
    with Run(tmp_path / "a.run") as run:
        assert any(event.text.startswith("node a: its supply voltage sags") for event in run.events())
