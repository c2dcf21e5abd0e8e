"""Says why an ESP32 does not start, or keeps restarting, from what it prints.

The words looked for are those of the chips' ROMs, of ESP-IDF's bootloader and panic handler, and of
MicroPython. A root cause stands before the errors that follow from it.
"""

import re

IN_LOADER = (
    "the chip is in its loader, and waits for a download. Press RESET (or EN) without BOOT. If it stays "
    "there, something holds its boot pin low: GPIO0, or GPIO9 on a C3 or C6."
)
ASLEEP = "its program puts it into deep sleep. Press RESET (or EN) just as the command starts."
POWER_REMEDY = (
    "Use a short, thick cable, a powered hub or fresh batteries, or lower tx_power_dbm under [board]."
)
_FLASH = "Write MicroPython with `fieldmesh flash`."
_REFLASH = "Erase it and write MicroPython again with `fieldmesh flash`."
_CRASH_REMEDY = (
    "If that goes on, write a stock MicroPython with `fieldmesh flash`, check the supply, and keep wires and "
    "code off the pins of the flash and PSRAM."
)
_HANG_REMEDY = "Look for code of your own that blocks, a stuck sensor bus or a weak supply."

# (pattern, cause). A cause may quote the pattern's groups.
_SIGNS = (
    (r"Brownout|BROWN_?OUT|\bBOD: ", f"its supply voltage sags, and resets it (brown-out). {POWER_REMEDY}"),
    (r"rst:\w+ \(\w*(POWER|PWR)_GLITCH", f"a glitch in its supply resets it. {POWER_REMEDY}"),
    (r"rst:\w+ \(\w*GLITCH", "a glitch in its clock resets it. Check the supply, or replace the board."),
    (r"rst:\w+ \(EFUSE", "it cannot read its eFuses, and resets. Check the supply, or replace the board."),
    (r"ets Jan +8 2013|rst cause: ?\d, boot mode", "this is an ESP8266. Fieldmesh needs an ESP32."),
    (
        r"(?i)secure boot (check fail|verification fail)|signature (verification|check) failed",
        "secure boot is on, and refuses the firmware. Only its owner's signed images run: use another board.",
    ),
    (
        r"Detected size\((\d+)[kK]\) smaller than|exceeds flash chip size",
        "its firmware is built for a larger flash than it has. Write a fitting image with `fieldmesh flash`.",
    ),
    (
        r"(?i)mismatch chip ID|Invalid chip id|Image requires (chip|efuse blk) rev|revision check failed",
        "its firmware is built for another chip or revision. Write a fitting image with `fieldmesh flash`.",
    ),
    (
        # Stock images complain of a missing PSRAM too, and then start without it.
        r"Failed to init external RAM|SPI SRAM memory test fail|PSRAM ID read error[^$]{0,400}abort\(\)",
        "its firmware expects a PSRAM that is absent or faulty. Write an image without SPIRAM with "
        "`fieldmesh flash`.",
    ),
    (
        r"boot:0x[23][0-9a-f] \(SPI_FAST_FLASH_BOOT\)\s+(flash read err|invalid header)",
        "GPIO12 is high as it starts, which on most ESP32 modules gives the flash too low a voltage. Take "
        f"any wire or pull-up off that pin. If there is none, the flash may be empty. {_FLASH}",
    ),
    (
        r"invalid header: 0x|flash read err",
        f"it finds no firmware: its flash is empty, or was written at the wrong address. {_FLASH} If that "
        "does not help, take wires off the flash's pins, and off GPIO12 on an ESP32.",
    ),
    (
        r"(?i)csum err|checksum fail|Image hash failed|SHA-256 comparison failed(?![^$]{0,200}boot anyway)"
        r"|invalid magic|invalid segment length|No bootable app|is not bootable|Failed to verify partition"
        r"|load partition table error|load:0xffffffff|ets_loader\.c \d+",
        f"the firmware in its flash is damaged or incomplete. {_REFLASH}",
    ),
    (r"filesystem appears to be corrupted", f"its file system is corrupted. {_REFLASH}"),
    (
        r"(?i)stack overflow in task|Stack canary|Stack (smashing|protection fault)",
        f"it crashes with a stack overflow. Look for deep recursion in code of your own. {_CRASH_REMEDY}",
    ),
    (r"CORRUPT HEAP", f"it crashes with a corrupt heap. {_CRASH_REMEDY}"),
    (
        r"Interrupt wdt timeout",
        f"it crashes as its interrupt watchdog runs out: interrupts were off for too long. {_HANG_REMEDY}",
    ),
    (r"Task watchdog got triggered", f"its program hangs until the task watchdog resets it. {_HANG_REMEDY}"),
    (
        r"Guru Meditation Error[^(\n]*\(([ -(*-~]{1,80})\)",
        f"it crashes with a panic ({{0}}). {_CRASH_REMEDY}",
    ),
    (
        r"ESP_ERROR_CHECK failed: esp_err_t \w+ \((\w+)\)",
        f"it crashes, as its firmware aborts with {{0}}. {_CRASH_REMEDY}",
    ),
    (
        r"(assert(?:ion)?)\b[ -~]{0,80} failed:|(abort\(\)) was called|(Undefined behavior) of type",
        f"it crashes on a check in its firmware ({{0}}). {_CRASH_REMEDY}",
    ),
    (
        r"Guru Meditation|Backtrace: ?0x|register dump:|Entering gdb stub|rst:\w+ \(CPU_LOCKUP",
        f"it crashes with a panic. {_CRASH_REMEDY}",
    ),
)
_EXCEPTIONS = (
    (
        r"MemoryError|(?i:Out of Memory)|NO_MEM|ENOMEM|0x0101",
        "It is out of memory. Make the task or your own code smaller, or use a chip with more.",
    ),
    (r"incompatible \.mpy", "Its MicroPython has changed since the deploy. Deploy again."),
    (r"OSError\W+(Errno )?28\b", "Its flash is full. Remove files of your own, or lower log_kb."),
    (r"ConfigError|ENOENT|OSError\(2,", "A file of its release is missing or damaged. Deploy again."),
)
_RESET = re.compile(r"rst:0x\w+ \((\w+)\)")
_OWN_LINES = re.compile(rb"(@f[mr]1|#fc1|fieldmesh: node) [^\n]*")


def diagnose(printed: bytes) -> str | None:
    """The cause and its remedy, worded to follow a port's name. None if the text shows no trouble."""
    text = _OWN_LINES.sub(b"", printed).decode("ascii", "replace").replace("\r", "")
    last_start = text[max(text.rfind("rst:0x"), 0) :]
    if re.search(r"waiting for download|boot:\w+ \(\w*DOWNLOAD|wait \w+ download", last_start):
        return IN_LOADER
    for pattern, cause in _SIGNS:
        if found := re.search(pattern, text):
            return cause.format(*filter(None, found.groups()))
    return _exception(text) or _resets(_RESET.findall(text)) or _noise(text)


def _exception(text: str) -> str | None:
    if failures := re.findall(r"fieldmesh: failed: ([ -~]{1,200})\n", text):
        advice = (words for pattern, words in _EXCEPTIONS if re.search(pattern, failures[-1]))
        return f"the node failed: {failures[-1]}. {next(advice, 'Mend that, and deploy again.')}"
    raised = r'File "(_?boot\.py|main\.py)", line (\d+).*\n(?: .*\n)*(?!KeyboardInterrupt)(\w[ -~]{0,200})\n'
    if found := re.search(raised, text):
        return f"its {found[1]} fails in line {found[2]} with {found[3].strip()}. Mend or remove {found[1]}."
    return None


def _resets(reasons: list[str]) -> str | None:
    """A single reset says little, as opening the port may have caused it."""
    if watchdogs := [reason for reason in reasons if "WDT" in reason and reason != "RTCWDT_RTC_RESET"]:
        return f"it hangs until a watchdog resets it ({watchdogs[-1]}). {_HANG_REMEDY}"
    last = reasons[-1] if reasons else ""
    if "SLEEP" in last:
        return ASLEEP
    if reasons.count(last) < 2:
        return None
    if "WDT" in last:
        return f"it keeps hanging as it starts, until a watchdog resets it. Check the supply. {_REFLASH}"
    if "POWERON" in last:
        return f"it keeps losing power, or something pulls its pin EN low. {POWER_REMEDY}"
    if "USB" in last or "JTAG" in last:
        return (
            "it keeps being reset through its USB port. Close any serial monitor, debugger or modem manager."
        )
    return f"its software keeps restarting it ({last}). Look for machine.reset() in boot.py. {_CRASH_REMEDY}"


def _noise(text: str) -> str | None:
    if len(text) > 40 and 3 * text.count("\ufffd") > len(text):
        return (
            "what it prints is unreadable at 115200 baud: it runs other firmware, or an image for another "
            f"crystal. {_FLASH}"
        )
    return None
