"""Processor time: what a task declares of its own, and what the kernel and the board spend around it.

Times are microseconds on an ESP32 at 160 MHz. A board takes its profile's `slowness` times as long.
`python -m benchmarks.work` measures the firmware, and fails if a figure is well below what it finds.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Work:
    """The longest that each method of a node's task takes. The defaults are cautious for a small task."""

    begin_us: float = 5000
    send_us: float = 400
    hear_us: float = 400  # one neighbour's payload
    step_us: float = 2000
    neighbour_us: float = 100  # what each neighbour adds to a step
    result_us: float = 5000  # with `doubt`; work that is done once an epoch belongs here
    sampling_rounds: int = 0  # an epoch's first, in which a step only takes a sample, as dear as a frame


# The kernel's own share, a little above what `python -m benchmarks.work kernel` finds.
_TAG_US = 250  # to check or make one, for an empty frame
_TAG_BYTE_US = 1.5
_ACCEPT_US = 295  # the header, the clock and the neighbour table
_POLL_US = 1000
_TRAILER_US = 350  # to read or write the relay's part of a frame
_VALUE_US = 20  # to put a value into a record
_RECORDS_US = 3550  # those of an epoch's start, or of its end
_WHOLE_US = 600  # to make a record from its short form, or from a reading that came by flooding
LINE_US = 2050  # to check a record and make its line, for the cable or the flash log
# Estimates, since only a board has these parts.
DRIVER_US = 350  # to take a frame from the radio, or to hand it one
COLLECTION_US = 2000  # of garbage (MicroPython's issue 8428)
GARBAGE_US = COLLECTION_US / 16  # a frame's share of that
# Waits, which a quicker chip does not shorten.
_SENSOR_US = 16_000  # the slowest built-in driver
MARK_US = 4000  # to note the epoch on flash
ERASE_US = 45_000


@dataclass(frozen=True)
class NodeCosts:
    """What each thing that one node does takes on its chip, in microseconds."""

    frame_us: int  # one that it hears, with its share of a garbage collection
    step_us: int
    send_us: int
    begin_us: int  # of an epoch, with the sensor and the mark on flash
    finish_us: int  # the result, and the log on flash
    trailer_us: int = 0  # what the relay's part adds to a frame, heard or sent
    byte_us: float = 0  # and each byte of that part
    line_us: int = 0  # to print a record
    record_us: int = 0  # for the node with the cable to make another node's record whole

    @classmethod
    def of(cls, work: Work, frame_bytes: int, values: int, neighbours: int, slowness: float) -> "NodeCosts":
        """`values` is the length of a result."""
        signed = DRIVER_US + _TAG_US + _TAG_BYTE_US * frame_bytes
        return cls(
            frame_us=round(slowness * (signed + _ACCEPT_US + work.hear_us + GARBAGE_US)),
            step_us=round(slowness * (work.step_us + neighbours * work.neighbour_us)),
            send_us=round(slowness * (signed + _POLL_US + work.send_us)),
            begin_us=round(slowness * (_RECORDS_US + LINE_US + work.begin_us)) + _SENSOR_US + MARK_US,
            finish_us=round(slowness * (_RECORDS_US + 2 * LINE_US + _VALUE_US * values + work.result_us))
            + ERASE_US,
            trailer_us=round(slowness * _TRAILER_US),
            line_us=round(slowness * LINE_US),
            record_us=round(slowness * _WHOLE_US),
            byte_us=slowness * _TAG_BYTE_US,
        )

    def round_us(self, frames: int) -> int:
        """All of a round of work in which it hears so many frames."""
        return frames * self.frame_us + self.step_us + self.send_us

    def relaying_round_us(self, frames: int) -> int:
        """The same while a host collects: every frame has a trailer, and a record is printed.

        One more frame is counted, since the loop begins none that might run into its slot.
        """
        return self.round_us(frames + 1) + self.line_us + (frames + 2) * self.trailer_us
