"""The ends of the spectrum of a large sparse positive semidefinite matrix, such as a Laplacian."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh, splu

from fieldmesh.arrays import Floats, Sparse

_DENSE_NODES = 400
_SHIFT = 1e-12


def largest_eigenvalue(matrix: Sparse) -> float:
    if matrix.shape[0] <= _DENSE_NODES:
        return float(np.linalg.eigvalsh(matrix.toarray())[-1])
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    (value,) = eigsh(matrix, 1, which="LA", v0=start, ncv=40, tol=1e-6, return_eigenvectors=False)
    return float(value)


def lowest_modes(matrix: Sparse, null: Floats, count: int) -> tuple[Floats, Floats]:
    """The `count` least eigenvalues, rising, and their vectors, beside the orthonormal vectors `null`."""
    size = matrix.shape[0]
    ceiling = float(abs(matrix).sum(axis=1).max()) or 1.0
    if size <= max(_DENSE_NODES, 4 * count):
        lifted = matrix.toarray() + 2 * ceiling * null @ null.T
        values, vectors = linalg.eigh(lifted, subset_by_index=(0, count - 1))
        return values, vectors

    def dominant(apply: Callable[[Floats], Floats], restarts: int | None) -> Floats:
        operator = LinearOperator((size, size), matvec=apply, dtype=float)
        start = outside(np.random.default_rng(0).standard_normal(size), null)
        space = min(size, max(40, 3 * count))
        return np.asarray(
            eigsh(operator, count, which="LA", v0=start, ncv=space, maxiter=restarts, tol=1e-9)[1]
        )

    # A graph with long links has a wide gap, which Lanczos finds at once, and factors that fill in.
    # A graph in the plane is the opposite on both counts.
    try:
        vectors = dominant(lambda vector: outside(ceiling * vector - matrix @ vector, null), 20)
    except ArpackNoConvergence:
        vectors = dominant(pseudo_inverse(matrix, null), None)
    values = np.einsum("ik,ik->k", vectors, matrix @ vectors)
    order = np.argsort(values)
    return values[order], vectors[:, order]


def pseudo_inverse(matrix: Sparse, null: Floats) -> Callable[[Floats], Floats]:
    """The inverse of `matrix` beside its null vectors, as a function, by one sparse factorisation."""
    shift = _SHIFT * (matrix.diagonal().max() or 1.0)
    factors = splu(
        sparse.csc_array(matrix + shift * sparse.eye_array(matrix.shape[0])),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return lambda vectors: outside(factors.solve(outside(vectors, null)), null)


def outside(vectors: Floats, span: Floats) -> Floats:
    """`vectors` less their part along the orthonormal columns of `span`."""
    return vectors - span @ (span.T @ vectors)
