"""The first code in a board's process: puts the stand-ins in place and hands over to the REPL."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def _start() -> None:
    import gc
    import sys

    import link

    # Taken before the stand-ins load, so that the program's heap is in one piece. The REPL gets 4 kB more.
    allowance = [None] * ((link.settings["heap_bytes"] + 4096) // 8)

    import builtins

    import console
    import flash
    import library
    import mod_aioespnow
    import mod_esp32
    import mod_espnow
    import mod_machine
    import mod_network
    import mod_select
    import mod_system
    import mod_time
    import pace
    import repl
    import uart

    # Each sleep cools the computer's caches, so calls that nobody outside can see let the debt gather first.
    pace.apply(mod_time, "ticks_us ticks_ms ticks_cpu time time_ns", least_us=2000)
    pace.apply(mod_machine.WDT, "feed", least_us=2000)
    pace.apply(flash.Flash, "readblocks", least_us=5000)
    pace.apply(mod_time, "sleep sleep_ms sleep_us")
    pace.apply(mod_espnow.ESPNowBase, "send recvinto any stats")
    pace.apply(mod_select.poll, "poll ipoll")
    pace.apply(mod_machine, "idle")
    pace.apply(mod_machine.Pin, "value")
    pace.apply(console.Stream, "write read readinto readline")
    pace.apply(flash.Flash, "writeblocks ioctl")
    pace.apply(console, "board_print board_input", keywords=True)
    pace.apply(link, "request", keywords=True)

    modules: Any = sys.modules
    modules.clear()
    stand_ins: Any = {"select": mod_select, "sys": mod_system.Sys()}
    modules.update(stand_ins)
    # asyncio's task queue is C code on the computer's clock, so it has to see the real time module.
    import asyncio

    mod_aioespnow.asyncio = asyncio
    stand_ins.update(mod_system.stand_ins())
    pace.apply_to_collector(stand_ins["gc"])
    stand_ins.update(
        time=mod_time, machine=mod_machine, network=mod_network, espnow=mod_espnow, aioespnow=mod_aioespnow
    )
    constants = " ".join(name for name in dir(mod_espnow) if name.isupper() and name[0] != "_")
    stand_ins.update(
        esp32=mod_esp32, _espnow=mod_system.Module("_espnow", mod_espnow, constants + " ESPNowBase")
    )
    modules.update(stand_ins)
    library.install([name for name in stand_ins if not isinstance(stand_ins[name], mod_system.Refused)])
    for name in ("machine", "os", "select", "socket", "sys", "time"):
        modules["u" + name] = stand_ins[name]
    builtins.print = console.board_print  # type: ignore[assignment]
    builtins.input = console.board_input

    device = flash.Flash()
    mounted = flash.mount(device)
    sys.path[:] = ["", ".frozen", "/lib"]
    uart.ring.write(bytes.fromhex(link.settings["unread"]))
    namespace = globals()
    for name in ("__file__", "_start", "TYPE_CHECKING"):
        namespace.pop(name, None)
    namespace.update(gc=stand_ins["gc"], vfs=stand_ins["vfs"], bdev=device)  # as _boot.py leaves them
    session = repl.Repl(namespace)

    mod_system.fill_heap()
    allowance.clear()
    gc.collect()
    mod_system.note_baseline()
    link.notify("started")
    session.run(mounted)


_start()
