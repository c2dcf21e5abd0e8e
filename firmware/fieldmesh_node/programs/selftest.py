"""Measures on a board what the rest of the firmware assumes of one. The host judges the figures."""

import gc
import os
import select
import sys
import time

import espnow
import machine
import network

from fieldmesh_node import config, ticks
from fieldmesh_node.board.history import History
from fieldmesh_node.board.radio import Radio
from fieldmesh_node.frame import EPOCH, HEADER_SIZE, MAX_SIZE, PAYLOAD_SIZE, Seal
from fieldmesh_node.node import Node

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

now_us: "Callable[[], int]" = time.ticks_us  # type: ignore[assignment]


def _median_us(action: "Callable[[], object]", count: int = 9) -> int:
    times = []
    for _ in range(count):
        began = now_us()
        action()
        times.append(ticks.diff(now_us(), began))
    return sorted(times)[count // 2]


def numbers() -> "dict[str, Any]":
    bits, step = 0, 1.0
    while 1.0 + step != 1.0:
        bits, step = bits + 1, step / 2
    tag = Seal(b"key", "0123456789abcdef").close(bytearray(MAX_SIZE), HEADER_SIZE, 0, 0, 0, 0, 0, 0, 0, 0)
    return {"float_bits": bits, "last_tick": time.ticks_add(0, -1), "frame": tag.hex()}  # type: ignore[type-var]


def waits() -> "dict[str, Any]":
    poller = select.poll()
    poller.register(sys.stdin, select.POLLIN)
    return {
        "sleep_late_us": _median_us(lambda: time.sleep_us(3000)) - 3000,
        "wait_late_us": _median_us(lambda: poller.poll(3)) - 3000,
    }


def radio(channel: int, tx_power_dbm: "float | None") -> "dict[str, Any]":
    device, frame = Radio(channel, tx_power_dbm), bytes(MAX_SIZE)
    station = network.WLAN(network.STA_IF)

    def send() -> None:
        device.send(frame)
        time.sleep_ms(5)

    def send_in_slot() -> None:
        time.sleep_us(5000)
        device.send(frame)

    send_us, late_us = _median_us(send) - 5000, _median_us(send_in_slot) - 5000
    gc.collect()
    return {
        "channel": station.config("channel"),
        "tx_power_dbm": station.config("txpower"),
        "own_mac": station.config("mac") == machine.unique_id(),
        "payload_bytes": espnow.MAX_DATA_LEN,
        "late_us": max(0, late_us),
        "send_us": max(0, send_us),
        "restarts": device.restarts,
        "heap_free": gc.mem_free(),
    }


def flash(folder: str) -> "dict[str, Any]":
    for name in ("old", "new"):
        with open(folder + name, "w") as file:
            file.write(name)
    os.rename(folder + "new", folder + "old")
    with open(folder + "old") as file:
        replaced = file.read() == "new"
    history = History(folder[:-1], "0123456789abcdef", 0, 16)

    def append() -> None:
        history.add(bytes(100))
        history.flush()

    save_us, append_us = _median_us(lambda: history.save(1)), _median_us(append)
    return {"replaced": replaced and not history.errors, "save_us": save_us, "append_us": append_us}


def watchdog() -> bool:
    """Never returns on a board whose watchdog keeps its first period."""
    machine.WDT(timeout=1000)
    machine.WDT(timeout=600_000)
    time.sleep_ms(1300)
    return True


def rounds(path: str, count: int) -> "dict[str, Any]":
    """Times a node whose neighbours all repeat its own payload back to it."""
    with open(path, "rb") as file:
        settings = config.decode(file.read())
    node = Node(settings, b"key", lambda epoch: (20.0,), 0)
    buffer = bytearray(MAX_SIZE)
    times: "list[int]" = []
    frames = hearing_us = 0
    while len(times) < count:
        now, began = node.deadline, now_us()
        frame = node.poll(now)
        spent_us = ticks.diff(now_us(), began)
        node.records.clear()
        if not (frame and node.working):
            continue
        header = node.seal.open(frame) or ()
        buffer[: len(frame)] = frame
        for neighbour in settings.neighbours:
            echo = node.seal.close(buffer, HEADER_SIZE + header[PAYLOAD_SIZE], neighbour, *header[EPOCH:])
            began = now_us()
            node.receive(echo, ticks.add(now, 5000))
            frame_us = ticks.diff(now_us(), began)
            frames, hearing_us, spent_us = frames + 1, hearing_us + frame_us, spent_us + frame_us
        times.append(spent_us)
    times.sort()
    gc.collect()
    return {
        "frame_us": hearing_us // max(1, frames),
        "round_us": times[count // 2],
        "longest_us": times[-1],
        "heap_left": gc.mem_free(),
    }
