"""Weights for large networks, with nothing dense in the number of nodes.

In a clique of more than r nodes, some combinations of the values are zero for every field in the basis's
span. The squares of such stencils sum to an L = I - W that is symmetric, positive semidefinite and zero off
the links, with LU = 0, however the stencils are chosen. What remains is to choose them so that L's least
eigenvalue beside U is large against its greatest. Each pass strengthens the stencils that see the slowest
modes, and weakens those that feed the fastest.
"""

import numpy as np
from scipy import linalg, sparse

from fieldmesh.arrays import Floats, Ints, Sparse
from fieldmesh.design.spectrum import largest_eigenvalue, lowest_modes, outside, pseudo_inverse
from fieldmesh.design.subspace._problem import (
    FEW_CLIQUES,
    Infeasible,
    SubspaceProblem,
    SubspaceWeights,
    weakest,
)

_PASSES = 30
_SPARE_MEMBERS = 5  # a clique holds at most this many nodes beyond the basis's rank
_CLIQUES_PER_NODE = 3
_LEVELLINGS = 5
_SLOW_MODES = 12
_PROBES = 32
_FIRST_STEP = 0.22
_SINGULAR = 1e-13
# This method gives up rate, so it may be this many times slower than the limit for the best weights.
_ALLOWANCE = 10


def metropolis_weights(problem: SubspaceProblem) -> SubspaceWeights:
    """Each link weighs 1 / (1 + the larger degree of its ends). For the constant basis alone."""
    degrees = np.diff(problem.links.indptr)
    links = problem.links.tocoo(copy=True)
    links.data = 1 / (1.0 + np.maximum(degrees[links.row], degrees[links.col]))
    laplacian = sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)
    rate = 0.0
    if problem.size > 1:
        least = float(lowest_modes(laplacian, problem.span, 1)[0][0])
        rate = max(abs(1 - least), largest_eigenvalue(laplacian) - 1)
    return SubspaceWeights(sparse.csr_array(sparse.eye_array(problem.size) - laplacian), rate, "metropolis")


def sparse_weights(problem: SubspaceProblem, passes: int = _PASSES) -> SubspaceWeights:
    if problem.rank == problem.size:
        return SubspaceWeights(sparse.eye_array(problem.size, format="csr"), 0.0, "sparse")
    stencils = _Stencils(problem, _cliques(problem.links, problem.rank))
    if not len(stencils.members):
        raise Infeasible(range(problem.size), FEW_CLIQUES)
    laplacian = _tuned(stencils, problem.span, passes)
    # A node that no stencil holds never moves, unless the basis gives it a shape of its own.
    unheld = (laplacian.diagonal() == 0) & ~problem.independent
    if unheld.any():
        raise Infeasible(np.flatnonzero(unheld), FEW_CLIQUES)
    values, modes = lowest_modes(laplacian, problem.span, 1)
    least, greatest = float(values[0]), largest_eigenvalue(laplacian) * (1 + 1e-6)
    if 2 * least <= (1 - problem.slowest_rate) * (least + greatest) / _ALLOWANCE:
        raise Infeasible(weakest(_bending(problem, modes[:, 0])), FEW_CLIQUES)
    weights = sparse.csr_array(sparse.eye_array(problem.size) - laplacian * (2 / (least + greatest)))
    return SubspaceWeights(weights, (greatest - least) / (greatest + least), "sparse")


def _bending(problem: SubspaceProblem, mode: Floats) -> Floats:
    """How far `mode` is from the basis's span around each node.

    The slowest mode of a weak network is largest far from the weak joint, but it bends at the joint.
    """
    bending = np.zeros(problem.size)
    for nodes, neighbours in problem.neighbourhoods():
        around = np.column_stack([nodes, neighbours])
        axes, values = np.linalg.svd(problem.span[around], full_matrices=False)[0], mode[around][:, :, None]
        bending[nodes] = ((values - axes @ (axes.mT @ values)) ** 2).sum(axis=(1, 2))
    return bending


def _cliques(links: Sparse, rank: int) -> Ints:
    """Cliques that between them cover most links, one a row, padded with the index N."""
    size, most = links.shape[0], rank + _SPARE_MEMBERS
    random = np.random.default_rng(0)
    around = [set(each.tolist()) for each in np.split(links.indices, links.indptr[1:-1])]
    uncovered = [set(each) for each in around]
    found = []
    for _ in range(_CLIQUES_PER_NODE):
        for node in random.permutation(size).tolist():
            if not uncovered[node]:
                continue
            clique, common = [node], around[node]
            while common and len(clique) < most:
                fresh = common & uncovered[clique[-1]] or common
                # Long links count most, so take the neighbour that has the fewest neighbours in common with
                # the clique, provided that they are enough to complete it.
                need = rank + 1 - len(clique)
                left = {other: len(common & around[other]) for other in sorted(fresh)}
                best = min(left, key=lambda other: left[other] if left[other] >= need else size - left[other])
                clique.append(best)
                common = common & around[best]
            for member in clique:
                uncovered[member].difference_update(clique)
            found.append(clique)
    # Reaching for long links can leave a node in small cliques only. Grow the largest on each of its links.
    held = {member for clique in found if len(clique) > rank for member in clique}
    for node in sorted(set(range(size)) - held):
        for neighbour in sorted(around[node]):
            clique, common = [node, neighbour], around[node] & around[neighbour]
            while common and len(clique) < most:
                clique.append(max((len(common & around[other]), other) for other in common)[1])
                common = common & around[clique[-1]]
            found.append(clique)
    padded = [clique + [size] * (most - len(clique)) for clique in found]
    return np.array(padded, dtype=np.intp).reshape(-1, most)


class _Stencils:
    """For each clique, an orthonormal frame of the stencils on it that are blind to the basis."""

    def __init__(self, problem: SubspaceProblem, members: Ints) -> None:
        size, most = problem.size, members.shape[1]
        real = members < size
        rows = np.vstack([problem.span, np.zeros(problem.rank)])[members]
        axes, strengths, _ = np.linalg.svd(rows, full_matrices=False)
        axes = axes * (strengths > _SINGULAR)[:, None, :]
        blind = (np.eye(most) - axes @ axes.mT) * real[:, :, None] * real[:, None, :]
        values, frames = np.linalg.eigh(blind)
        frames = frames * (values > 0.5)[:, None, :] * real[:, :, None]
        useful = values[:, -1] > 0.5
        width = int((values > 0.5).sum(axis=1).max(initial=1))
        self.frames = frames[useful, :, -width:]
        self.members = np.where(real, members, members[:, :1])[useful]
        self.size = size
        places = (self.members[:, :, None] * size + self.members[:, None, :]).ravel()
        entries, self._entry_of = np.unique(places, return_inverse=True)
        self._columns = (entries % size).astype(np.int32)
        self._starts = np.searchsorted(entries, np.arange(size + 1) * size).astype(np.int32)

    def laplacian(self, mixes: Floats) -> Sparse:
        """The sum of the squares of the stencils, which are the columns of frames @ mixes."""
        stencils = self.frames @ mixes
        values = np.bincount(self._entry_of, (stencils @ stencils.mT).ravel()).astype(float)
        return sparse.csr_array((values, self._columns, self._starts), shape=(self.size, self.size))

    def energies(self, fields: Floats) -> Floats:
        """For each clique, the Gram matrix of the columns of `fields` as its frame sees them."""
        seen = self.frames.mT @ fields[self.members]
        return np.asarray(seen @ seen.mT)


def _tuned(stencils: _Stencils, span: Floats, passes: int) -> Sparse:
    """The best L, up to scale, that `passes` multiplicative updates of the stencils come across."""
    size, rank = span.shape
    random = np.random.default_rng(0)
    identity = np.eye(stencils.frames.shape[2])
    mixes = np.tile(identity, (len(stencils.frames), 1, 1))
    for _ in range(
        _LEVELLINGS
    ):  # level the diagonal, so that crowded places do not set the greatest eigenvalue
        load = stencils.laplacian(mixes).diagonal()
        mixes /= np.sqrt(np.maximum(load[stencils.members].max(axis=1), 1e-3))[:, None, None]
    best = stencils.laplacian(mixes)
    best_ratio = 0.0
    gain = np.zeros_like(mixes)
    slow = random.standard_normal((size, min(_SLOW_MODES, size - rank)))
    for turn in range(passes):
        laplacian = stencils.laplacian(mixes)
        invert = pseudo_inverse(laplacian, span)
        for _ in range(1 if turn else 3):
            slow = np.linalg.qr(outside(np.linalg.qr(invert(slow))[0], span))[0]
        values, turned = linalg.eigh(slow.T @ (laplacian @ slow))
        slow = slow @ turned
        greatest = largest_eigenvalue(laplacian)
        if values[0] < _SINGULAR * greatest:
            break
        if values[0] / greatest > best_ratio:
            best, best_ratio = laplacian, values[0] / greatest
        progress = turn / passes
        squares = mixes @ mixes.mT
        # Half of the last pass's gain is kept, or the slowest modes would take turns without end.
        fresh = stencils.energies(slow * (values[0] / values))
        gain = gain + fresh / np.vdot(fresh, squares)
        gain /= np.vdot(gain, squares)
        cost = stencils.energies(_fast_modes(laplacian / greatest, int(2 + 3 * progress), random))
        cost /= np.vdot(cost, squares)
        both = gain + cost
        both += (1e-9 * np.einsum("kii->k", both)[:, None, None] + 1e-30) * identity
        change = np.linalg.solve(both, (gain - cost) @ mixes)
        mixes = (mixes + _FIRST_STEP * (1 - 0.8 * progress) * change) / np.sqrt(greatest)
    return best


def _fast_modes(laplacian: Sparse, degree: int, random: np.random.Generator) -> Floats:
    """Random fields, filtered so that the top of the spectrum dominates them."""
    scaled = laplacian.astype(np.float32)
    fields = random.standard_normal((laplacian.shape[0], _PROBES), dtype=np.float32)
    for _ in range(degree):
        fields = scaled @ fields
    return fields.astype(float)
