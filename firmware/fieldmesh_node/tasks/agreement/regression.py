"""One least-squares model of data that no node holds whole.

The unknowns are whitened: the host has chosen them so that the nodes' mean curvature is the identity.
Beside the fit, nodes solve the same equations for a fixed right-hand side, the probe. Its size shows how
loosely the data present hold the fit, and it never comes to rest if they do not fix it.

Batches of a table that differ much are whitened apart. Each way of doing so is a frame, and the parameters
that hang on it are given for one frame after another.

Vectors hold the fit and the probe in turn.
"""

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.tasks.agreement.base import ROUNDING, AgreeingTask, usable
from fieldmesh_node.tasks.agreement.method import clear, floats
from fieldmesh_node.tasks.agreement.span import Span

SINGULAR = 1e-6  # a pivot this small beside the largest diagonal entry is rounding
LOOSE = 10.0  # a probe that is beyond this, and still moving, is taken to run away

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array
    from collections.abc import Sequence


def invert(matrix: "array[float]", size: int) -> bool:
    """Inverts a positive definite matrix in place, by Gauss-Jordan steps. False if it is singular."""
    least = SINGULAR * max(matrix[i * size + i] for i in range(size))
    for i in range(size):
        pivot = matrix[i * size + i]
        if not pivot > least:
            return False
        matrix[i * size + i] = 1.0
        for k in range(i * size, (i + 1) * size):
            matrix[k] /= pivot
        for row in range(size):
            if row != i:
                factor, matrix[row * size + i] = matrix[row * size + i], 0.0
                for k in range(size):
                    matrix[row * size + k] -= factor * matrix[i * size + k]
    return True


class Task(AgreeingTask):
    """A reading is the target for the node's fixed `row`, or else `rows` rows of features and target."""

    def __init__(self, config: Config) -> None:
        params = config.params
        super().__init__(config, Span(params) if "span" in params else None)
        self.size = size = len(params["probe"])
        self.inverse = floats(size * size)
        self.force, self.unknowns, self._own = floats(2 * size), floats(2 * size), floats(2 * size)
        self.values = floats(2 * size + 1 if params.get("precise") else size)
        self.frame = 0
        self.spread: float = params["spread"]  # the frame's unit of the targets
        self.shift, self.stretch = 0.0, 1.0  # from the frame's offset and unit to the span's
        self._reading: "Sequence[float] | None" = None
        self._singular = False
        self._looseness = self._steepest = 0.0

    def add_links(self) -> None:
        """Adds the links' curvature to the matrix that is about to be inverted."""
        for i in range(self.size):
            self.inverse[i * self.size + i] += self.rho * len(self.config.neighbours)

    def gather(self) -> None:
        """Sets `force` from the pulls."""
        self.total_pull(self.force)

    def scatter(self) -> None:
        """Sets the sides from `unknowns`."""
        self.offer(self.unknowns)

    def add_curvature(self, rows: "Sequence[float]", at: int, weight: float) -> None:
        size, matrix = self.size, self.inverse
        for i in range(size):
            for k in range(size):
                matrix[i * size + k] += weight * rows[at + i] * rows[at + k]

    def add_row(self, rows: "Sequence[float]", at: int) -> None:
        self.add_curvature(rows, at, 1.0)

    def add_target(self, row: int, rows: "Sequence[float]", at: int, target: float) -> None:
        for i in range(self.size):
            self._own[2 * i] += rows[at + i] * target

    def add_penalty(self, nodes: int) -> None:
        """Adds this node's part of a penalty on the coefficients, which so many nodes share."""
        params, size = self.config.params, self.size
        if params.get("ridge"):
            weight = params["ridge"] / nodes / self.spread**2
            for k in range(params["unpenalised"], size):
                self.add_curvature(params["colouring"], (self.frame * size + k) * size, weight)

    def begin(self, epoch: int, reading: "Sequence[float] | None", without: int, level: int) -> None:
        params = self.config.params
        if "frames" in params:
            self.frame = params["frames"][epoch % len(params["frames"])]
            self.spread = params["spreads"][self.frame]
        super().begin(epoch, reading, without, level)

    def prepare(self, reading: "Sequence[float] | None", without: int) -> None:
        params, size = self.config.params, self.size
        clear(self.inverse)
        self._reading = reading = usable(reading, params["rows"] * (size + 1) or 1)
        if self.span:
            self.span.begin(None if reading is None else reading[0])
        if reading is not None:
            for at in range(0, len(reading), size + 1):
                self.add_row(reading if params["rows"] else params["row"], at)
        if "nodes" in params:
            self.add_penalty(params["nodes"] - (1 if without >= 0 else 0))
        self._steepest = max(self.inverse[i * size + i] for i in range(size))
        self.add_links()
        self._singular = not invert(self.inverse, size)
        if self._singular:
            clear(self.inverse)

    def rescale(self) -> None:
        params, size, reading = self.config.params, self.size, self._reading
        offset, unit = self.span.scale if self.span else (params["offset"], self.spread)
        self.shift, self.stretch = offset - params["offset"], unit / self.spread
        for i in range(size):
            self._own[2 * i], self._own[2 * i + 1] = 0.0, params["probe"][i]
        if reading is not None and params["rows"]:
            for row in range(params["rows"]):
                self.add_target(row, reading, row * (size + 1), reading[row * (size + 1) + size])
        elif reading is not None:
            self.add_target(0, params["row"], 0, (reading[0] - offset) / unit)

    def solve(self) -> float:
        size, inverse, force, unknowns = self.size, self.inverse, self.force, self.unknowns
        self.gather()
        for k in range(2 * size):
            force[k] += self._own[k]
        looseness, largest = 1.0, 0.0
        for i in range(size):
            fit = probe = 0.0
            for k in range(size):
                entry = inverse[i * size + k]
                fit += entry * force[2 * k]
                probe += entry * force[2 * k + 1]
            unknowns[2 * i], unknowns[2 * i + 1] = fit, probe
            looseness, largest = max(looseness, abs(probe)), max(largest, abs(fit))
        self._looseness, self.hidden = looseness, ROUNDING * self._steepest * largest
        self.scatter()
        return -1.0 if self._singular else 1 / looseness

    def result(self) -> "Sequence[float]":
        """The coefficients. If single precision would spoil them: then also the level and the unknowns."""
        size, params, values = self.size, self.config.params, self.values
        level = self.span.scale[0] if self.span else params["origin"][self.frame * size]
        for i in range(size):
            total, at = 0.0, (self.frame * size + i) * size
            for k in range(size):
                total += params["colouring"][at + k] * self.unknowns[2 * k]
            values[i] = self.stretch * total + (0.0 if i else level)
        if len(values) > size:
            values[size] = level
            for k in range(size):
                values[size + 1 + k] = self.stretch * self.unknowns[2 * k]
        return values

    def doubt(self) -> int:
        loose = self._singular or (self._looseness > LOOSE and not self.quiet)
        return super().doubt() or (record.UNDETERMINED if loose else 0)
