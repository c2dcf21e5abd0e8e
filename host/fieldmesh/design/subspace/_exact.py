"""The best weights, by a primal-dual interior point method that is written for this one problem.

With L = I - W and Q the projector away from the basis, minimise g subject to gI + (L - Q) >= 0 (the slow
side), gI - (L - Q) >= 0 (the fast side) and LU = 0. Steps are HKM's, with Mehrotra's corrector. Arrays of
shape (2, N, N) hold the two sides.

L is a sum of terms w b b', with b = e_i - e_j for each link and b = e_i for each node. As these have rank
one, the Schur complement is an elementwise product, (B X B') * (B R B'), and costs less than its factors.
LU = 0 is solved once for some of the w in terms of the rest, so every iterate meets it to rounding.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from fieldmesh.arrays import Floats
from fieldmesh.design.spectrum import outside
from fieldmesh.design.subspace._problem import SubspaceProblem

_SIDES = np.array([1.0, -1.0])[:, None, None]
_MOST_STEPS = 60
_DEPENDENT = 1e-12
_NUDGES = (1e-15, 1e-12, 1e-9)
# Far from the optimum single precision finds as good a step in half the time. Later steps undo its errors.
_ROUGH_GAP = 2e-3
_ROUGH_TERMS = 500
_CACHED_ENTRIES = 40_000  # a block of the Schur complement this large stays in the processor's cache


class Terms:
    """The terms of L. The first `tied` of their weights follow from the others, which are free."""

    def __init__(self, problem: SubspaceProblem) -> None:
        self.size = size = problem.size
        ends, shapes = problem.pairs, problem.span
        if problem.has_constant:
            # Rows of L sum to zero, so the nodes' terms vanish and one column of LU = 0 holds by itself.
            shapes = np.linalg.svd(shapes - shapes.mean(axis=0), full_matrices=False)[0][:, :-1]
        else:
            # A node's term is a link to a node of index N at which everything is zero.
            ends = np.vstack([ends, np.column_stack([np.arange(size), np.full(size, size)])])
        padded = np.vstack([shapes, np.zeros(shapes.shape[1])])
        across = padded[ends[:, 0]] - padded[ends[:, 1]]
        equations = np.zeros((len(ends), *padded.shape))
        equations[np.arange(len(ends)), ends[:, 0]] = across
        equations[np.arange(len(ends)), ends[:, 1]] = -across
        equations = equations[:, :size].reshape(len(ends), size * shapes.shape[1])
        self.tied = 0
        self.ties = np.zeros((0, len(ends)), order="F")
        if equations.size:
            upper, order = linalg.qr(equations.T, mode="r", pivoting=True, check_finite=False)
            self.tied = tied = int((np.abs(upper.diagonal()) > _DEPENDENT).sum())
            self.ties = np.asfortranarray(-linalg.solve_triangular(upper[:tied, :tied], upper[:tied, tied:]))
            ends = ends[order]
        self.free = len(ends) - self.tied
        self.first, self.second = np.ascontiguousarray(ends.T)

    def matrix(self, free: Floats) -> Floats:
        """L for these free weights."""
        padded = np.zeros((self.size + 1, self.size + 1))
        padded[self.first, self.second] = -np.concatenate([self.ties @ free, free])
        padded += padded.T
        np.fill_diagonal(padded, -padded.sum(axis=1))
        return padded[:-1, :-1]

    def gradient(self, matrix: Floats) -> Floats:
        """The derivative of trace(L matrix) by the free weights."""
        padded = np.zeros((self.size + 1, self.size + 1))
        padded[:-1, :-1] = matrix
        first, second, diagonal = self.first, self.second, padded.diagonal()
        each = diagonal[first] + diagonal[second] - padded[first, second] - padded[second, first]
        return np.asarray(each[self.tied :] + each[: self.tied] @ self.ties)

    def orthogonal(self, matrix: Floats) -> Floats:
        """`matrix`, changed on the links and diagonal so that trace(L matrix) = 0 for every L."""
        excess = self.gradient(matrix)
        first, second = self.first[self.tied :], self.second[self.tied :]
        own = np.zeros(self.size + 1)
        own[first[second == self.size]] = excess[second == self.size]
        change = np.zeros((self.size + 1, self.size + 1))
        change[self.first, self.second] = (own[self.first] + own[self.second]) / 2
        change[first, second] -= excess / 2
        return np.asarray(matrix - (change + change.T + np.diag(own))[:-1, :-1])

    def schur(self, duals: Floats, inverses: Floats, precision: type[np.floating[Any]]) -> Floats:
        """The Schur complement over the free weights. Only its upper triangle is meaningful."""
        tied, count = self.tied, len(self.first)
        padded = np.zeros((4, self.size + 1, self.size + 1), precision)
        padded[:2, :-1, :-1], padded[2:, :-1, :-1] = duals, inverses
        halves = padded.take(self.first, axis=2) - padded.take(self.second, axis=2)

        def fill(out: Floats, rows: slice, columns: slice) -> None:
            whole = halves[:, self.first[rows], columns]
            whole -= halves[:, self.second[rows], columns]
            np.einsum("sij,sij->ij", whole[:2], whole[2:], out=out)

        height = max(1, _CACHED_ENTRIES // count)
        mixed = np.empty((count, tied), precision)
        free = np.zeros((self.free, self.free), precision)
        for top in range(0, count if tied else 0, height):
            fill(mixed[top : top + height], slice(top, top + height), slice(tied))
        for top in range(0, self.free, height):
            end = top + height
            fill(free[top:end, :end], slice(tied + top, tied + end), slice(tied, tied + end))
        if not tied:
            return free.T
        # With T the ties, Z'HZ = H_ff + T'C + C'T for C = H_tf + H_tt T / 2: one symmetric update.
        ties = self.ties.astype(precision, copy=False)
        gemm, syr2k = linalg.get_blas_funcs(("gemm", "syr2k"), (ties,))
        cross = gemm(0.5, mixed[:tied].T, ties, 1.0, mixed[tied:].T, overwrite_c=True)
        return np.asarray(syr2k(1.0, ties, cross, 1.0, free.T, trans=1, overwrite_c=True))


@dataclass(frozen=True)
class Iterate:
    """Weights that meet every constraint, and a dual point that bounds how much better any can be."""

    problem: SubspaceProblem
    terms: Terms
    laplacian: Floats
    duals: Floats

    @property
    def weights(self) -> Floats:
        return np.eye(self.problem.size) - self.laplacian

    @cached_property
    def rate(self) -> float:
        return self.problem.dense_rate(self.weights)

    @cached_property
    def certificate(self) -> Floats:
        return self.terms.orthogonal(self.duals[0] - self.duals[1])

    @cached_property
    def bound(self) -> float:
        """For Y orthogonal to every L, trace(QYQ) = trace(QYQ (Q - L)) <= g |QYQ| in the nuclear norm."""
        values = np.linalg.eigvalsh(self._beside_basis(self.certificate))
        nuclear = np.abs(values).sum()
        return max(0.0, float(values.sum() / nuclear)) if nuclear > 1e-9 else 0.0

    @property
    def slow_shares(self) -> Floats:
        """Each node's share in the modes that hold the rate up."""
        return self._beside_basis(self.duals[0]).diagonal()

    def _beside_basis(self, matrix: Floats) -> Floats:
        return outside(outside(matrix, self.problem.span).T, self.problem.span)


def iterates(problem: SubspaceProblem) -> Iterator[Iterate]:
    """Ever better iterates, until rounding stops the progress. The caller leaves when it has enough."""
    size = problem.size
    terms = Terms(problem)
    identity = np.eye(size)
    away = identity - problem.span @ problem.span.T
    free, ceiling = np.zeros(terms.free), 1.5  # the ceiling is g
    duals = np.stack([identity, identity]) / (2 * size)
    for _ in range(_MOST_STEPS):
        laplacian = terms.matrix(free)
        yield Iterate(problem, terms, laplacian, duals)
        slacks = ceiling * identity + _SIDES * (laplacian - away)
        try:
            free_step, ceiling_step, dual_step = _step(terms, slacks, duals)
        except np.linalg.LinAlgError:
            return
        free, ceiling, duals = free + free_step, ceiling + ceiling_step, duals + dual_step


def _step(terms: Terms, slacks: Floats, duals: Floats) -> tuple[Floats, float, Floats]:
    size = terms.size
    slack_roots, dual_roots = _inverse_roots(slacks), _inverse_roots(duals)
    inverses = slack_roots.mT @ slack_roots
    gap = float(np.vdot(duals, slacks))
    solve = _solver(terms, duals, inverses, gap)

    # g borders the Schur complement with one row and column.
    products = duals @ inverses
    border = terms.gradient(products[0] - products[1])
    solved_border = solve(border)
    pivot = np.einsum("sii->", products) - border @ solved_border
    if not pivot > 0:
        raise np.linalg.LinAlgError("rounding has overtaken the step")

    def direction(target: Floats) -> tuple[Floats, float, Floats, Floats]:
        solved = solve(terms.gradient(target[0] - target[1]))
        ceiling_step = float((np.einsum("sii->", target) - 1 - border @ solved) / pivot)
        free_step = solved - ceiling_step * solved_border
        slack_step = ceiling_step * np.eye(size) + _SIDES * terms.matrix(free_step)
        dual_step = target - duals - duals @ slack_step @ inverses
        return free_step, ceiling_step, slack_step, (dual_step + dual_step.mT) / 2

    _, _, slack_step, dual_step = direction(np.zeros_like(duals))
    primal, dual = min(1, _reach(slack_roots, slack_step)), min(1, _reach(dual_roots, dual_step))
    shrink = np.vdot(duals + dual * dual_step, slacks + primal * slack_step) / gap
    centre = max(shrink, 0.0) ** max(1.0, 3 * min(primal, dual) ** 2) * gap / (2 * size)
    free_step, ceiling_step, slack_step, dual_step = direction(
        (centre * np.eye(size) - dual_step @ slack_step) @ inverses
    )
    caution = 0.9 + 0.09 * min(primal, dual)
    primal = min(1, caution * _reach(slack_roots, slack_step))
    dual = min(1, caution * _reach(dual_roots, dual_step))
    return primal * free_step, primal * ceiling_step, dual * dual_step


def _solver(terms: Terms, duals: Floats, inverses: Floats, gap: float) -> Callable[[Floats], Floats]:
    """The inverse of the Schur complement as a function. Near the end it may need a nudge to be definite."""
    if not terms.free:
        return lambda right: right
    attempts: list[tuple[type[np.floating[Any]], float]] = [(np.float64, each) for each in _NUDGES]
    if gap > _ROUGH_GAP and terms.free > _ROUGH_TERMS:
        attempts.insert(0, (np.float32, 0.0))
    for precision, nudge in attempts:
        schur = terms.schur(duals, inverses, precision)
        np.fill_diagonal(schur, schur.diagonal() * (1 + nudge))
        potrf, trsv = linalg.get_lapack_funcs("potrf", (schur,)), linalg.get_blas_funcs("trsv", (schur,))
        factor, failed = potrf(schur, overwrite_a=True, clean=False)
        if not failed:
            break
    else:
        raise np.linalg.LinAlgError("the Schur complement is not definite")
    return lambda right: np.asarray(trsv(factor, trsv(factor, right, trans=1)), dtype=float)


def _inverse_roots(sides: Floats) -> Floats:
    return np.stack([lapack.dtrtri(root, lower=True)[0] for root in np.linalg.cholesky(sides)])


def _reach(inverse_roots: Floats, step: Floats) -> float:
    """How many times `step` can be added before either side stops being positive definite."""
    scaled = inverse_roots @ step @ inverse_roots.mT
    least = min(lapack.dsyevr(side, compute_v=False, range="I", il=1, iu=1)[0][0] for side in scaled)
    return float(-1 / least) if least < 0 else np.inf
