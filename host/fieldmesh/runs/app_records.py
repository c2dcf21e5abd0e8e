"""What the user's app has put into a run: the values that it logged, and its faults, in words."""

import struct
from dataclasses import dataclass

from fieldmesh.contract import Design
from fieldmesh.runs.schema import Row
from fieldmesh.wording import printable
from fieldmesh_node import app_runner

_KINDS = {
    app_runner.RAISED: "raised",
    app_runner.OVERRAN: "overran",
    app_runner.HUNG: "hung",
    app_runner.RESTARTED: "restarted",
    app_runner.SUSPENDED: "suspended",
}
_REMEDIES = {
    "raised": "Mend that file.",
    "overran": "Make it quicker, or raise app_ms under [board].",
    "hung": "Have it return without waiting.",
    "restarted": "It must not reset the board, send it to sleep or drain its supply.",
    "suspended": "It is then tried again.",
}


@dataclass(frozen=True)
class AppFault:
    epoch: int
    node: str  # its id
    kind: str  # raised, overran, hung, restarted or suspended
    file: str
    line: int  # that of `on_result` if no other is known; 0 if neither is
    what: str  # such as "raised ValueError: too hot"

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}" if self.line else self.file

    @property
    def remedy(self) -> str:
        if self.what.startswith("raised KeyError"):
            return "Mend that file. If it is a key of result.values, that is absent while it has no value."
        return _REMEDIES[self.kind]

    def __str__(self) -> str:
        return f"{self.place}: the app of node {self.node} {self.what}. {self.remedy}"


def logged_in(row: Row) -> dict[str, float]:
    """The values in an app's record, in the order of their names."""
    data, values = row[7] if row[4] == app_runner.LOGGED else b"", {}
    while len(data) >= 5:
        value, length = struct.unpack_from("<fB", data)
        values[_text(data[5 : 5 + length])], data = value, data[5 + length :]
    return dict(sorted(values.items()))


def fault_in(design: Design, row: Row) -> AppFault | None:
    epoch, _, node, _, status, _, number, data = row
    if status not in _KINDS:
        return None
    kind, app = _KINDS[status], design.app
    file, details = (_text(part) for part in data.partition(b"\n")[::2])
    line = number if kind in ("raised", "hung", "restarted") else 0
    if not (line or details or kind == "suspended") and app:
        line = app.line
    when = " as it was imported" if details == app_runner.IMPORT else ""
    allowed = f", and app_ms allows {app.allowed_ms}" if app else ""
    what = {
        "raised": f"raised {details.rstrip(':.')}",
        "overran": f"overran: it took {number} ms{allowed}",
        "hung": f"hung{when}, and the watchdog restarted the node",
        "restarted": f"was cut short by a restart{when}",
        "suspended": "is suspended for a while, since it held the node up",
    }[kind]
    return AppFault(epoch, design.network.ids[node], kind, file, line, what)


def _text(data: bytes) -> str:
    """Safe to print on one line. A long text is cut anywhere, even within a letter."""
    return printable(data.decode(errors="ignore")).strip()
