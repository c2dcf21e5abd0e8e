"""Separation from a thinned clip: neighbours swap a few thousand simultaneous samples, and each solves alone.

    payload: chunks the sender lacks (u32, a bit each), chunk enclosed (u8), a count's worth (f32), samples

A node repeats a chunk for as long as some neighbour lacks it, and solves only once it has every chunk of
its group. So loss delays the answer and never changes it.
"""

from array import array
from struct import pack_into, unpack_from

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.contract import NodeTask
from fieldmesh_node.tasks.separation.solver import Solver

HEADER_SIZE = 9
CHUNK_BYTES = 200
MAX_CHUNKS = 30
_HEADER = "<IBf"
_NO_CHUNK = 255

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from fieldmesh_node.frame import Buffer


class Task(NodeTask):
    """The result is one row of weights per source, over the group, and then the range of the own clip."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        params = config.params
        self._samples: int = params["samples"]
        self._code, self._top = ("b", 127) if params["bits"] == 8 else ("h", 32767)
        self._chunk = CHUNK_BYTES * 8 // params["bits"]
        self._chunks = (self._samples + self._chunk - 1) // self._chunk
        self._group = list(params["group"])  # the nodes whose clips this one uses, itself among them
        self._own = self._group.index(config.node)
        self._rows = [array(self._code, bytes(self._samples * params["bits"] // 8)) for _ in self._group]
        self._sent = self._rows[self._own]
        self._steps = array("f", [0.0] * len(self._group))  # per row: what one count is worth; 0 for no clip
        self._missing = array("i", [0] * len(self._group))  # per row: the chunks still to come
        self._wanted = array("i", [0] * len(config.neighbours))  # what each neighbour last said it lacks
        self._solver = Solver(self._rows, params["sources"], params["width"], params["work"])
        self._solving: "Iterator[bool] | None" = None
        self._done = False

    def begin(self, epoch: int, reading: "Sequence[float] | None", without: int, level: int) -> None:
        everything = (1 << self._chunks) - 1
        for k, node in enumerate(self._group):
            self._steps[k] = 0.0
            self._missing[k] = 0 if node == without or k == self._own else everything
        for j, node in enumerate(self.config.neighbours):
            self._wanted[j] = 0 if node == without else everything
        if reading and len(reading) == self._samples and abs(sum(reading)) < 1e30:  # false for NaN too
            self._take(reading)
        self._solver.reset()
        self._solving, self._done = None, False
        self._turn = -1
        self._prepare()

    def _take(self, reading: "Sequence[float]") -> None:
        low, top, row = min(reading), self._top, self._rows[self._own]
        step = (max(reading) - low) / (2 * top)
        if step > 1e-30:
            self._steps[self._own] = step
            for t, value in enumerate(reading):
                row[t] = min(int((value - low) / step + 0.5) - top, top)

    def _prepare(self) -> None:
        """Fixes what the next frame says."""
        self._lacking = wanted = 0
        for chunks in self._missing:
            self._lacking |= chunks
        for chunks in self._wanted:
            wanted |= chunks
        self._enclose = bool(wanted and self._steps[self._own])
        while self._enclose:
            self._turn = (self._turn + 1) % self._chunks
            if wanted >> self._turn & 1:
                break

    def send(self, frame: bytearray, at: int) -> int:
        chunk = self._turn if self._enclose else _NO_CHUNK
        pack_into(_HEADER, frame, at, self._lacking, chunk, self._steps[self._own])
        data = bytes(self._sent[chunk * self._chunk : (chunk + 1) * self._chunk])
        frame[at + HEADER_SIZE : at + HEADER_SIZE + len(data)] = data
        return HEADER_SIZE + len(data)

    def hear(self, neighbour: int, frame: "Buffer", at: int, size: int) -> None:
        wanted, chunk, step = unpack_from(_HEADER, frame, at)
        self._wanted[neighbour] = wanted & (1 << self._chunks) - 1
        node = self.config.neighbours[neighbour]
        if not self._lacking or node not in self._group or not 0 <= step < 1e30:
            return
        k = self._group.index(node)
        self._steps[k] = step
        if not step:
            self._missing[k] = 0
        elif chunk != _NO_CHUNK and self._missing[k] >> chunk & 1:
            count = min(self._chunk, self._samples - chunk * self._chunk)
            if size != HEADER_SIZE + count * CHUNK_BYTES // self._chunk:
                return
            part = array(self._code, bytes(frame[at + HEADER_SIZE : at + size]))
            self._rows[k][chunk * self._chunk : chunk * self._chunk + len(part)] = part
            self._missing[k] ^= 1 << chunk

    def step(self) -> bool:
        self._prepare()
        if not self._lacking and not self._done:
            if self._solving is None:
                self._solving = self._solve()
            self._done = next(self._solving)
        return self._done

    def _solve(self) -> "Iterator[bool]":
        return self._solver.run(self._steps, self._samples)

    def result(self) -> "Sequence[float]":
        return list(self._solver.weights) + [self._steps[self._own] * 2 * self._top]

    def doubt(self) -> int:
        return record.UNDETERMINED if self._solver.doubt else 0

    def separated(self, source: int) -> "array[float]":
        """This epoch's samples of a source, counted from 0, in the order of time and at unit variance.

        Empty if there are no weights. Each call makes a new array, of four bytes a sample.
        """
        return self._solver.source(source)
