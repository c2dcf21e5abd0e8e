"""What the host gives one node, and its stored form.

    "FMCF", version (u8), length of the JSON (u32), JSON, the arrays' bytes, CRC-32 of all before (u32)

The JSON holds the scalars, and the name, type code and length of each array. All is little-endian.
"""

import json
from array import array
from binascii import crc32
from struct import calcsize, pack, unpack_from

VERSION = 1
PAUSED = "fieldmesh_node.board.paused"  # the program of a board that leaves its task aside for an update
_MAGIC = b"FMCF"
_START = 9

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class ConfigError(ValueError):
    """A config that is damaged, or written by a later release."""


class Config:
    """The kernel's settings as attributes, and the task's own in `params`."""

    design: str  # 16 hex digits that name the design
    node: int  # this node's index in the design
    name: str  # its id in the user's node table
    task: str  # the name of a built-in algorithm, or "user:" and a module on the path

    round_us: int
    slot_us: int  # when in each round this node sends
    slot_width_us: int = 4000
    wander_us: int = 2800  # how far into its slot it strays while it may be out of step
    frame_bytes: int = 250  # the most that a slot holds
    rounds: int  # rounds of work in an epoch: at most, or with no `tail_rounds` exactly
    tail_rounds: int = 0  # a node that is done stays for so many after it last heard of any work
    least_rounds: int = 0  # no epoch without a period is shorter; 0 if all have their full length
    pause_rounds: int = 0  # so many idle ones are kept in such an epoch, for a slow sensor
    lonely_rounds: int = 0  # if not 0, a node that has heard nobody by this round gives the epoch up
    idle_rounds: int  # so many may follow the work, for passing records on
    finish_rounds: int = 0  # the first idle rounds are silent, to leave time for the result and the log
    prepare_rounds: int = 0  # so are the last, in which the sensor is read and the next epoch begun
    result_rounds: int = 0  # with a tail: so many are silent after this node's result, whenever that comes
    period_rounds: int  # rounds from one reading to the next; 0 if epochs follow each other at once
    beacon_rounds: int  # while idle, one frame in this many rounds keeps the clocks together
    beacon_turns: int = 1  # where there are many to do that, this node takes only one turn in so many
    listen_us: int  # after boot, how long to listen for a running network before starting one
    lead_rounds: int  # rounds of beacons from a node that has just found the time

    window: int  # quiet rounds in a row that count as being at rest
    reach: int  # more hops than the network is wide; 0 if the task can vouch for itself
    flood_rounds: int  # rounds in which news crosses the network
    patience: int  # rounds of silence that the expected loss does not explain
    staleness: float  # expected mean square of the rounds since a neighbour was heard
    levels: int  # how far the network may slow down to meet more loss than that
    spare_below: int = 0  # a plan can leave out only a node whose index is below this
    relay_bytes: int  # room for records on their way to a cable
    brief: bool = False  # whether they travel in their short form, and health only now and then
    floods: int = 0  # the number of nodes, if the task floods the readings and may do without any of them

    neighbours: "array[int]"  # node indices
    costs: "array[int]"  # per neighbour: expected tries to get a frame there and an answer back
    spare: "array[int]"  # per neighbour, then for this node: 1 if the task can do without it
    stretch: "array[int]"  # per node, or empty: rounds needed without that node, in eighths of `rounds`

    board: "dict[str, Any]"  # for the loop around the kernel: channel, sensor, log size
    power: "dict[str, Any]"  # only where the network sleeps or reads its batteries; see the package `power`
    app: "dict[str, Any] | None" = None  # for `app_runner`
    params: "dict[str, Any]"

    def __init__(self, values: "dict[str, Any]") -> None:
        self.params = {}
        for name, value in values.items():
            if name.startswith("task."):
                self.params[name[5:]] = value
            else:
                setattr(self, name, value)


def encode(scalars: "dict[str, Any]", arrays: "dict[str, tuple[str, bytes]]") -> bytes:
    """A config's stored form. Arrays are (type code, bytes); names of task parameters start "task."."""
    shapes = [[name, code, len(data) // calcsize(code)] for name, (code, data) in arrays.items()]
    text = json.dumps([scalars, shapes], separators=(",", ":")).encode()
    body = _MAGIC + pack("<BI", VERSION, len(text)) + text + b"".join(data for _, data in arrays.values())
    return body + pack("<I", crc32(body))


def decode(data: bytes) -> Config:
    """Checks and unpacks a stored config."""
    end = len(data) - 4
    if end < _START or data[:4] != _MAGIC:
        raise ConfigError("not a config")
    if crc32(memoryview(data)[:end]) != unpack_from("<I", data, end)[0]:
        raise ConfigError("config is damaged")
    version, length = unpack_from("<BI", data, 4)
    if version != VERSION:
        raise ConfigError("config has format %d, firmware reads %d" % (version, VERSION))
    try:
        at = _START + length
        values, shapes = json.loads(data[_START:at])
        for name, code, count in shapes:
            if code not in ("b", "B", "h", "H", "i", "f") or not 0 <= count <= end:
                raise ValueError
            size = count * calcsize(code)
            values[name] = array(code, data[at : at + size])
            at += size
        if at != end:
            raise ValueError
        return Config(values)
    except (ValueError, TypeError, AttributeError, RuntimeError):
        raise ConfigError("config is malformed")
