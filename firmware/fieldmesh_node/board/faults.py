"""Turns what a board knows to be wrong into records, which reach any cable. Loaded with the first fault.

A fault record's status and `first` say which fault it is. `round` is how often it has come since the boot,
`plan` how many of those are news, and the body is a text.
"""

from struct import pack

from fieldmesh_node import record, ticks

_TEXT_BYTES = 100
_REMINDER_EPOCHS = 16

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    Board = Any  # that of `loop`, which imports this module


class Faults:
    def __init__(self) -> None:
        self._told: "dict[int, tuple[int, str, int, bool]]" = {}  # count, text, epoch, if a cable was there

    def attend(self, board: "Board") -> None:
        self._tell(board, record.SENSOR_FAILED, 0, board.sensor.fault)
        self._tell(board, record.RADIO_RESTARTED, board.radio.restarts)
        self._tell(board, record.RADIO_OVERFLOWED, board.radio.driver.stats()[4])
        self._tell(board, record.FLASH_FAILED, board.history.errors)
        self._tell(board, record.PROGRAM_FAILED, 1 if board.failure else 0, board.failure)
        if board.claims:
            for fault, text in board.claims.seen.items():
                self._tell(board, fault, 0, text)
            board.claims.seen.clear()

    def _tell(self, board: "Board", fault: int, count: int, text: str = "") -> None:
        """Once an epoch at most: when it changes, when a cable comes, and now and then while it lasts."""
        if not (count or text):
            return
        node, count = board.node, min(count, 0xFFFF)
        before, said, epoch, routed = self._told.get(fault, (0, "", -1, False))
        age = ticks.diff(node.epoch, epoch)
        news = count != before or text != said or (not count and age >= _REMINDER_EPOCHS)
        if age and (news or (node.relay.routed and not routed)):
            fresh = max(0, count - before)
            data = pack(record.HEADER, record.FAULT, fault, node.config.node, node.epoch, fresh, count, fault)
            data += text.encode()[:_TEXT_BYTES]
            if news:
                board.history.add(data)
            node.records.append(data)
            node.relay.put(data)
            self._told[fault] = count, text, node.epoch, node.relay.routed
        elif routed and not node.relay.routed:
            self._told[fault] = before, said, epoch, False
