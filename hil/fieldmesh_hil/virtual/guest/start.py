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
    import mod_aioespnow
    import mod_espnow
    import mod_machine
    import mod_network
    import mod_select
    import mod_system
    import mod_time
    import repl
    import uart

    modules: Any = sys.modules
    modules.clear()
    stand_ins = {"select": mod_select, "sys": mod_system.Sys()}
    modules.update(stand_ins)
    # asyncio's task queue is C code on the computer's clock, so it has to see the real time module.
    import asyncio

    mod_aioespnow.asyncio = asyncio
    stand_ins.update(mod_system.stand_ins())
    stand_ins.update(
        time=mod_time, machine=mod_machine, network=mod_network, espnow=mod_espnow, aioespnow=mod_aioespnow
    )
    modules.update(stand_ins)
    for name in ("machine", "os", "select", "socket", "sys", "time"):
        modules["u" + name] = stand_ins[name]
    builtins.print = console.board_print  # type: ignore[assignment]
    builtins.input = console.board_input

    mounted = flash.mount()
    sys.path[:] = ["", ".frozen", "/lib"]
    uart.ring.write(bytes.fromhex(link.settings["unread"]))
    namespace = globals()
    for name in ("__file__", "_start", "TYPE_CHECKING"):
        namespace.pop(name, None)
    session = repl.Repl(namespace)

    mod_system.fill_heap()
    allowance.clear()
    gc.collect()
    mod_system.note_baseline()
    link.notify("started")
    session.run(mounted)


_start()
