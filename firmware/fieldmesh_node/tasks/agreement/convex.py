"""Regression with Huber's cost of each row's residual, or with the lasso's penalty on each coefficient.

Such a term is a function of one number, `row . unknowns`. It is treated as a neighbour inside the node, on
a link with rho = 1 that loses nothing. So the node's own problem stays quadratic, and is inverted once.

The probe meets each term's curvature at the fit. So it shows how firmly the rows within `width` hold it.
"""

from fieldmesh_node.config import Config
from fieldmesh_node.tasks.agreement import regression
from fieldmesh_node.tasks.agreement.base import INSIDE
from fieldmesh_node.tasks.agreement.method import clear, floats

RELAX = 0.75

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class Task(regression.Task):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._lasso: float = config.params["lasso"]
        most = self.size if self._lasso else config.params["rows"] or 1
        self._rows, self._pulls = floats(most * self.size), floats(2 * most)
        self._lengths, self._targets, self._bounds = floats(most), floats(most), floats(most)
        self._zero = bytearray(most)  # 1 where the lasso holds a coefficient at 0
        self._count = 0

    def add_row(self, rows: "Sequence[float]", at: int) -> None:
        super().add_row(rows, at)
        if not self._lasso:
            self._add_term(rows, at, 1.0)

    def _add_term(self, rows: "Sequence[float]", at: int, factor: float) -> None:
        length = 0.0
        for i in range(self.size):
            self._rows[self._count * self.size + i] = factor * rows[at + i]
            length = max(length, abs(factor * rows[at + i]))
        self._lengths[self._count] = length
        self._count += 1

    def add_penalty(self, nodes: int) -> None:
        size, colouring = self.size, self.config.params["colouring"]
        self._sharers = nodes
        for k in range(self.config.params["unpenalised"], size if self._lasso else 0):
            at = (self.frame * size + k) * size
            length = sum(colouring[at + i] ** 2 for i in range(size)) ** 0.5
            self._add_term(colouring, at, 1 / length)
            self._targets[self._count - 1] = length / self.spread
            self.add_curvature(self._rows, (self._count - 1) * size, 1.0)

    def prepare(self, reading: "Sequence[float] | None", without: int) -> None:
        self._count = 0
        super().prepare(reading, without)

    def rescale(self) -> None:
        clear(self._pulls)
        super().rescale()
        unit = self.stretch * self.spread
        for term in range(self._count):
            bound = self._lasso / self._sharers * self._targets[term]
            self._bounds[term] = (bound if self._lasso else self.config.params["width"]) / unit

    def add_target(self, row: int, rows: "Sequence[float]", at: int, target: float) -> None:
        if self._lasso:
            super().add_target(row, rows, at, target)
        else:
            self._targets[row] = target

    def gather(self) -> None:
        super().gather()
        size, force, rows, pulls = self.size, self.force, self._rows, self._pulls
        for term in range(self._count):
            for i in range(size):
                force[2 * i] += rows[term * size + i] * pulls[2 * term]
                force[2 * i + 1] += rows[term * size + i] * pulls[2 * term + 1]

    def scatter(self) -> None:
        super().scatter()
        size, unknowns, rows, pulls = self.size, self.unknowns, self._rows, self._pulls
        for term in range(self._count):
            fit = probe = 0.0
            for i in range(size):
                fit += rows[term * size + i] * unknowns[2 * i]
                probe += rows[term * size + i] * unknowns[2 * i + 1]
            sent, echo, bound = 2 * fit - pulls[2 * term], 2 * probe - pulls[2 * term + 1], self._bounds[term]
            slope = sent if self._lasso else (sent - self._targets[term]) / 2
            if self._lasso:
                self._zero[term] = abs(slope) <= bound
            elif abs(slope) < INSIDE * bound:
                echo /= 2
            gap, probe_gap = 2 * (sent - max(-bound, min(bound, slope)) - fit), 2 * (echo - probe)
            pulls[2 * term] += RELAX * gap
            pulls[2 * term + 1] += RELAX * probe_gap
            self.hidden += self._lengths[term] * max(abs(gap), abs(probe_gap))

    def result(self) -> "Sequence[float]":
        super().result()
        for term in range(self._count):
            if self._zero[term]:
                self.values[self.size - self._count + term] = 0.0
        return self.values
