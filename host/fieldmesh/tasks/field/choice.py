"""basis = "auto": the model that best predicts a hidden node, on rows that it has not learned from."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.design import bases, prior, subspace
from fieldmesh.design.prediction import FieldModel, folds, mean_misses, root_mean_square
from fieldmesh.design.prior import NUGGET, Prior
from fieldmesh.errors import FieldmeshError
from fieldmesh.project.network import Network
from fieldmesh.tasks.field.history import History

_MIXES = (0.0, 0.1, 0.3, 0.6, 1.0)
_NUGGETS = (0.003, 0.02, 0.1, 0.5)
_PRIOR_RANKS = (3, 5, 9, 13, 17, 25, 33)
_PLAIN_RANKS = (2, 3, 4, 5, 6, 8, 11)
_USUAL_RANK = 13  # the most in a small network: more shapes gain little, and cost a node much time
_FEW_ROWS = 12  # too few to tell one covariance from another
_COST_OF_RANK = 0.003  # each further shape must lower the error by this share
_COST_OF_NO_PRIOR = 1.03  # and a basis with no prior by this much, since gaps can leave its fit open
_IMAGINED_ROWS = 120
_MOST_REFUSALS = 5
_LEAST_GAP = 0.008  # of weights that are worth their rounds, in a network of up to fifty nodes


@dataclass(frozen=True, eq=False)
class Candidate:
    name: str
    build: Callable[[Prior], FieldModel]
    learns: bool  # whether it takes anything from the history


class Chooser:
    """`most_rank` is what a node has room for."""

    def __init__(self, network: Network, history: History, noise: Floats, most_rank: int) -> None:
        self._network, self._history, self._noise = network, history, noise
        self._most_rank = min(most_rank, len(network))
        self._small = len(network) <= prior.MOST_NODES
        self._near = prior.closeness(network.positions, len(network)) if self._small else None
        self._placed = network.positions is not None and bool(np.ptp(network.positions, axis=0).any())
        self._unlearned = self._prior(np.empty((0, len(network))))
        self._whole = self._prior(history.sound) if history.teaches else self._unlearned

    def _prior(self, rows: Floats) -> Prior:
        return Prior(rows, self._near, self._noise, self._history.least**2 if len(rows) else 1e-9)

    def model(self, candidate: Candidate, rows: Floats | None = None) -> FieldModel:
        """Learned from `rows`, or else from the whole history."""
        return candidate.build(self._whole if rows is None else self._prior(rows))

    def leading_shapes(self, count: int) -> Floats:
        """A basis by which to place that many sensors."""
        if not self._small or not (self._placed or self._history.teaches):
            return bases.constant(len(self._network))
        return bases.orthonormal(self._whole.shapes(_MIXES[1], min(count, _USUAL_RANK)))

    def for_gather(self, sensing: Bools) -> Candidate:
        usual = min(self._most_rank, max(_USUAL_RANK, len(self._network) // 6))
        by_place = Candidate(
            "shapes with a prior, from positions", lambda _: self._unlearned.model(1.0, NUGGET, usual), False
        )
        if not self._history.teaches or not self._small:
            return by_place if self._placed and self._small else self._constant()
        error = self._trial(self._history.sound, sensing)
        options = [by_place] if self._placed else [self._constant()]
        if len(self._history.readings) < _FEW_ROWS:
            return min([_with_prior(1.0, NUGGET, usual if self._placed else 1), *options], key=error)
        mix = min(_MIXES, key=lambda mix: error(_with_prior(mix, _NUGGETS[1], usual)))
        nugget = min(_NUGGETS, key=lambda nugget: error(_with_prior(mix, nugget, usual)))
        ranks = sorted({min(rank, usual) for rank in _PRIOR_RANKS})
        options += [_with_prior(mix, nugget, rank) for rank in ranks]
        return min([*options, *self._plain(usual)], key=error)

    def for_weights(self, sensing: Bools, solver: str) -> Candidate:
        """The best basis for which the network has weights that converge in fair time."""
        network, rows = self._network, self._history.sound
        if not self._history.teaches:
            if not self._placed:
                return self._constant()
            rows = self._imagined_rows()
        # A node needs well over two neighbours for each shape besides the constant.
        options = self._plain(min(self._most_rank, 1 + int(network.degrees.mean() / 2.5)))
        if solver == "metropolis":
            options = self._plain(1)
        refused: list[tuple[str, int]] = []
        for candidate in sorted(options, key=self._trial(rows, sensing)):
            basis = self.model(candidate).basis
            rank, family = basis.shape[1], candidate.name.split()[0]
            if rank == 1:
                return candidate
            hopeless = sum(lower <= rank for _, lower in refused) > 1 or len(refused) == _MOST_REFUSALS
            if hopeless or any(name == family and lower <= rank for name, lower in refused):
                continue
            with suppress(subspace.Infeasible):
                rate = subspace.subspace_weights(network.adjacency, basis, solver, gap=1e-3).rate
                fixed = np.linalg.matrix_rank(basis[sensing], 1e-7) == rank
                if fixed and 1 - rate >= _LEAST_GAP * min(1, 50 / len(network)):
                    return candidate
            refused.append((family, rank))
        return self._constant()

    def _trial(self, rows: Floats, sensing: Bools) -> Callable[[Candidate], float]:
        parts = [(self._prior(past), tried) for past, tried in folds(rows)]
        # A reading that a model cannot predict at all counts as twice the plain mean's miss.
        otherwise = 2 * mean_misses(rows, sensing)

        def error(candidate: Candidate) -> float:
            models = [candidate.build(learned) for learned, _ in parts]
            misses = np.concatenate(
                [model.misses(tried, sensing)[0] for model, (_, tried) in zip(models, parts, strict=True)]
            )
            size = float(np.fmax(root_mean_square(np.where(np.isnan(misses), otherwise, misses)), 1e-300))
            safe = models[0].rank == 1 or models[0].ridge.any()
            return size * (1 + _COST_OF_RANK * models[0].rank) * (1.0 if safe else _COST_OF_NO_PRIOR)

        return error

    def _constant(self) -> Candidate:
        return self._fixed("constant", bases.orthonormal(bases.constant(len(self._network))), False)

    def _fixed(self, name: str, basis: Floats, means: bool) -> Candidate:
        def build(learned: Prior) -> FieldModel:
            return FieldModel.plain(basis, self._noise, learned.means if means else None)

        return Candidate(name + (" about each node's mean" if means else ""), build, means)

    def _plain(self, most_rank: int) -> list[Candidate]:
        """The bases with no prior, each about the nodes' means if there is a history."""
        teaches, rows = self._history.teaches, len(self._history.readings)
        ranks = [rank for rank in _PLAIN_RANKS if rank <= min(most_rank, len(self._network) / 2)]
        options = [
            self._fixed(name, basis, means)
            for name, basis in self._geometric(ranks)
            if basis.shape[1] <= most_rank
            for means in ([True] if rows >= _FEW_ROWS and teaches else [False, True] if teaches else [False])
        ]

        def shapes(learned: Prior, rank: int) -> FieldModel:
            learned = learned if teaches else self._unlearned
            basis = bases.orthonormal(learned.shapes(_MIXES[1], rank))
            return FieldModel.plain(basis, self._noise, learned.means)

        if self._small and (rows >= _FEW_ROWS if teaches else self._placed):
            name = "learned shapes about each node's mean" if teaches else "smooth shapes, from positions"
            options += [Candidate(name, partial(shapes, rank=rank), teaches) for rank in ranks]
        return options

    def _geometric(self, ranks: list[int]) -> Iterator[tuple[str, Floats]]:
        network = self._network
        makers: list[tuple[str, Callable[[], Floats]]] = [("constant", partial(bases.constant, len(network)))]
        if self._placed:
            makers += [
                (make.__name__, partial(make, network.positions)) for make in (bases.plane, bases.quadratic)
            ]
            makers += [("fourier", partial(bases.fourier, network.positions, rank)) for rank in ranks[1::2]]
        if self._small:
            makers += [("graph", partial(bases.graph, network.adjacency, rank)) for rank in ranks[1::2]]
        for name, make in makers:
            with suppress(FieldmeshError):  # the positions tell too few shapes apart
                yield name, bases.orthonormal(make())

    def _imagined_rows(self) -> Floats:
        """Fields such as the prior expects of these positions, or planes in a network too large for it."""
        random, count = np.random.default_rng(0), len(self._network)
        shapes = self._unlearned.shapes(1.0, count) if self._small else bases.plane(self._network.positions)
        fields = random.normal(size=(_IMAGINED_ROWS, shapes.shape[1])) @ shapes.T
        return np.asarray(fields + random.normal(0, NUGGET**0.5, fields.shape))


def _with_prior(mix: float, nugget: float, rank: int) -> Candidate:
    return Candidate(
        "shapes with a prior, from the history", lambda past: past.model(mix, nugget, rank), True
    )
