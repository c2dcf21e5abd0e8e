"""What real boards allow, beyond what the emulator does: channels, and the wear of their flash."""

import math

from fieldmesh.contract import Design
from fieldmesh.project import Project
from fieldmesh_node import record
from fieldmesh_node.board import wear

_LAST_CHANNEL = 11
_YEAR_S = 365.25 * 86400


def channel_warnings(project: Project) -> list[str]:
    channel = project.settings.network.channel
    if channel <= _LAST_CHANNEL:
        return []
    return [
        f"boards cannot use channel {channel}. MicroPython keeps ESP-IDF's worldwide radio rules, which "
        f"allow channels 1 to {_LAST_CHANNEL}, so a node would fail at every boot. Choose one of those."
    ]


def require_board_channel(project: Project) -> None:
    for text in channel_warnings(project):
        raise project.problem("network.channel", text)


def flash_forecast(design: Design) -> str:
    """For the node with the most neighbours, and a reading of up to four values."""
    health = record.HEARD + int(design.network.degrees.max())
    epoch_bytes = sum(
        wear.line_bytes(record.HEADER_SIZE + size * min(record.MAX_VALUES, count - first))
        for count, size in ((4, 4), (len(design.blueprint.names), 4), (health, 2))
        for first in range(0, count or 1, record.MAX_VALUES)
    )
    epoch_s, log_kb = design.timing.shortest_epoch_s, next(iter(design.boards.values()))["log_kb"]
    _, keep_every, commit_every, erases = wear.pace(max(1, int(1000 * epoch_s)), epoch_bytes, log_kb)
    years = wear.LIFETIME_ERASES / erases * epoch_s / _YEAR_S
    text = "lasts over 100 years" if years > 100 else f"lasts about {math.floor(years)} years"
    if keep_every > 1:
        text += f"; to that end the log keeps one epoch in {keep_every} (a longer period_s keeps all)"
    if commit_every > 1:
        text += f"; a power cut loses up to {commit_every * epoch_s:.0f} s of the log"
    return text
