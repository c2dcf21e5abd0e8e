"""Applies a transmitter's precoders to a block of symbols, giving the samples for its antennas.

The reading is the block: for each instant, every user's streams, as pairs of real and imaginary parts.
The result is laid out alike, with the antennas in place of the streams. Transmitters need nothing of each
other but the time, so frames carry no payload.
"""

from array import array

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.contract import NodeTask

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from fieldmesh_node.frame import Buffer


class Task(NodeTask):
    """To drive a radio, extend this and write `transmit`."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        params = config.params
        self.block: int = params["block"]
        self.antennas: int = params["antennas"]
        self.streams: int = params["streams"]  # of all users together
        self._per_round: int = params["per_round"]
        self._used: "array[int]" = params["used"]  # the streams that this transmitter sends
        self._weights: "array[float]" = params["weights"]  # by antenna, then by used stream
        self._samples = array("f", bytes(8 * self.block * self.antennas))
        self._symbols: "Sequence[float] | None" = None
        self._done = 0

    def transmit(self, samples: "array[float]") -> None:
        """Called once an epoch with the whole block, in the same round on every node. The array is reused."""

    def begin(self, epoch: int, reading: "Sequence[float] | None", without: int, level: int) -> None:
        whole = reading is not None and len(reading) == 2 * self.block * self.streams
        self._symbols = reading if whole else None
        self._done = 0
        for i in range(len(self._samples)):
            self._samples[i] = 0.0

    def send(self, frame: bytearray, at: int) -> int:
        return 0

    def hear(self, neighbour: int, frame: "Buffer", at: int, size: int) -> None:
        pass

    def step(self) -> bool:
        # A few instants a round, so that the arithmetic never makes the node miss its slot.
        if self._symbols is not None and self._done < self.block:
            end = min(self._done + self._per_round, self.block)
            for instant in range(self._done, end):
                if not self._precode(self._symbols, instant):
                    self._symbols = None
                    return False
            self._done = end
            if end == self.block:
                self.transmit(self._samples)
        return self._done == self.block

    def _precode(self, symbols: "Sequence[float]", instant: int) -> bool:
        """False if a symbol is not a finite number; nothing of such a block may reach the radio."""
        weights, samples = self._weights, self._samples
        first, out, at = 2 * instant * self.streams, 2 * instant * self.antennas, 0
        for antenna in range(self.antennas):
            real = imaginary = 0.0
            for stream in self._used:
                a, b = symbols[first + 2 * stream], symbols[first + 2 * stream + 1]
                real += weights[at] * a - weights[at + 1] * b
                imaginary += weights[at] * b + weights[at + 1] * a
                at += 2
            if not abs(real) + abs(imaginary) < 1e30:
                return False
            samples[out + 2 * antenna] = real
            samples[out + 2 * antenna + 1] = imaginary
        return True

    def result(self) -> "Sequence[float]":
        return self._samples

    def doubt(self) -> int:
        return record.UNDETERMINED if self._symbols is None else 0
