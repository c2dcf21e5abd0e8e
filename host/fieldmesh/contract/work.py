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
