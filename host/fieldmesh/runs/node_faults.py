"""The faults that boards report of themselves, in words."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from fieldmesh.runs.schema import Row
from fieldmesh.wording import counted, printable
from fieldmesh_node import record

RESET_CAUSES = {
    1: "power-on or brown-out",
    2: "reset or crash",
    3: "watchdog",
    4: "deep sleep",
    5: "soft reset",
}

# By fault: what follows the node's name, and the remedy.
_WORDS = {
    record.SENSOR_FAILED: ("cannot read its sensor: {text}", ""),
    record.RADIO_RESTARTED: (
        "restarted its radio {times}, because it had jammed",
        "Each time costs a few seconds of frames. If it goes on, check the supply, and use MicroPython 1.29.",
    ),
    record.RADIO_OVERFLOWED: (
        "lost {frames}, because they came faster than it could read",
        "If results stay unsettled, choose a quieter channel, or shorten code of your own.",
    ),
    record.FLASH_FAILED: (
        "failed {times} to write to its flash, so its log has holes",
        "Remove files of your own or lower log_kb. If there is room, the flash is worn: replace the board.",
    ),
    record.PROGRAM_FAILED: (
        "restarted after its program failed with {text}",
        "Mend that, and update or deploy again.",
    ),
    record.KEPT_OUT: (
        "hears the replaced board {mac}, which still calls itself node {other}, and keeps it out",
        "Switch that board off, or deploy it as another node.",
    ),
    record.SAME_ID: (
        "hears another board with the same id, {mac}",
        "Two boards with one id make estimates wrong. Switch one off, or deploy the right one with --node.",
    ),
}


@dataclass(frozen=True)
class NodeFault:
    epoch: int
    node: int
    code: int
    count: int  # since the board started
    fresh: int  # of those, how many no earlier record has told of
    text: str

    @classmethod
    def of(cls, row: Row) -> "NodeFault":
        epoch, _, node, _, code, fresh, count, body = row
        text = printable(body.decode(errors="ignore"))
        return cls(epoch, node, code, count, fresh, text)

    def words(self, ids: Sequence[str]) -> str:
        """What follows the node's name."""
        index, _, digits = self.text.partition(" ")
        return _WORDS.get(self.code, (f"reports a fault that a later release knows ({self.code})",))[
            0
        ].format(
            text=self.text.rstrip("."),
            times="once" if self.count == 1 else counted(self.count, "time"),
            frames=counted(self.count, "frame"),
            mac=":".join(digits[at : at + 2] for at in range(0, len(digits), 2)),
            other=ids[int(index)] if index.isdecimal() and int(index) < len(ids) else index,
        )

    @property
    def remedy(self) -> str:
        return _WORDS.get(self.code, ("", "Upgrade Fieldmesh."))[1]


def latest_faults(rows: Iterable[Row]) -> list[NodeFault]:
    """From rows in order: each node's last report of each fault, with its count over all boots."""
    latest: dict[tuple[int, int], NodeFault] = {}
    for fault in map(NodeFault.of, rows):
        before = latest.get((fault.node, fault.code))
        total = max(fault.count, fault.fresh + (before.count if before else 0))
        latest[fault.node, fault.code] = replace(fault, count=total)
    return [latest[key] for key in sorted(latest)]
