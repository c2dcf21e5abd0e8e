"""The board's end of the pipes to its supervisor. The frequent paths allocate nothing."""

import json
import os

import protocol

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

settings: "dict[str, Any]" = json.loads(os.getenv(protocol.SETTINGS_VARIABLE) or "")
control: "Any" = open(settings["control_fd"], "rb")
wire: "Any" = open(settings["wire_fd"], "rb")
air: "Any" = open(settings["air_fd"], "rb")
_up: "Any" = open(1, "wb")

BODY_BYTES = 1024
_message = bytearray(protocol.HEADER_BYTES + BODY_BYTES)
_message[0] = protocol.MARK
body = memoryview(_message)[protocol.HEADER_BYTES :]
_incoming = bytearray(255)
_reply: "list[Any]" = []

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
    if control.readinto(_incoming, 2) < 2:
        orphaned = True
        raise SystemExit
    kind = _incoming[0]
    length = _incoming[1]
    control.readinto(_incoming, length)
    if kind == protocol.ACKNOWLEDGED:
        unicast_results[_incoming[0]] += 1
        return
    value = json.loads(bytes(_incoming[:length]))
    if kind == protocol.REPLY:
        _reply.append(value)
    else:
        settings[value[0]] = value[1]
