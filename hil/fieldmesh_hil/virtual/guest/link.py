"""The board's end of the pipes to its supervisor. The frequent paths allocate nothing."""

import json
import os

import micropython

import protocol

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

settings: "dict[str, Any]" = json.loads(os.getenv(protocol.SETTINGS_VARIABLE) or "")
control: "Any" = open(settings["control_fd"], "rb")
wire: "Any" = open(settings["wire_fd"], "rb")
air: "Any" = open(settings["air_fd"], "rb")
_up: "Any" = open(1, "wb")

BODY_BYTES = protocol.FRAME_HEADER_BYTES + protocol.LONGEST_FRAME + 1
_message = bytearray(protocol.HEADER_BYTES + BODY_BYTES)
_message[0] = protocol.MARK
body = memoryview(_message)[protocol.HEADER_BYTES :]
_incoming = bytearray(3)
_reply: "list[Any]" = []

edges: "list[list[int]]" = []  # on pins with a handler, which has yet to be called
orphaned = False
requesting = False
unicast_results = [0, 0]  # failed, acknowledged


def post(kind: int, length: int = 0) -> None:
    """Send the first `length` bytes of `body`."""
    _message[1] = kind
    _message[2] = length & 255
    _message[3] = length >> 8
    _up.write(_message, protocol.HEADER_BYTES + length)


def _post_json(kind: int, value: object) -> None:
    text = json.dumps(value).encode()
    _up.write(bytes((protocol.MARK, kind, len(text) & 255, len(text) >> 8)) + text)


def notify(*words: object) -> None:
    _post_json(protocol.NOTICE, words)


def request(*words: object) -> "Any":
    """Wait for the supervisor's answer. It answers a reset by ending this process."""
    global requesting
    requesting = True
    try:
        _reply.clear()
        _post_json(protocol.REQUEST, words)
        while not _reply:
            read_control()
    finally:
        requesting = False
    return _reply.pop()


def read_control() -> None:
    """Wait for one message and act on it."""
    global orphaned
    if control.readinto(_incoming) < 3:
        orphaned = True
        raise SystemExit
    kind = _incoming[0]
    if kind == protocol.ACKNOWLEDGED:
        control.readinto(_incoming, 1)
        unicast_results[_incoming[0]] += 1
        return
    # A message can come while the program has locked the heap, and must not be lost to that.
    micropython.heap_lock()
    locks = 0
    while micropython.heap_unlock() > 0:
        locks += 1
    try:
        value = json.loads(control.read(_incoming[1] | _incoming[2] << 8))
        if kind == protocol.REPLY:
            _reply.append(value)
        elif kind == protocol.EDGE:
            edges.append(value)
        else:
            settings[value[0]] = value[1]
    finally:
        for _ in range(locks):
            micropython.heap_lock()
