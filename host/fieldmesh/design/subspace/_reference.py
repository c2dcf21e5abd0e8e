"""The weight problem as the paper states it, handed to cvxpy. Slow, and independent of the other solvers."""

import numpy as np
from scipy import linalg, sparse

from fieldmesh.design.spectrum import outside
from fieldmesh.design.subspace._problem import WEAK, Infeasible, SubspaceProblem, SubspaceWeights, weakest
from fieldmesh.errors import FieldmeshError

_CLARABEL_NODES = 64  # beyond this its time, which grows as N^6, passes SCS's


def cvxpy_weights(problem: SubspaceProblem, gap: float) -> SubspaceWeights:
    import cvxpy

    size, span = problem.size, problem.span
    first, second = np.vstack([problem.pairs, np.column_stack([np.arange(size)] * 2)]).T
    entries = np.arange(len(first))
    places = (np.concatenate([first * size + second, second * size + first]), np.tile(entries, 2))
    spread = sparse.csr_array((np.ones(2 * len(entries)), places), shape=(size * size, len(entries)))
    # Some rows of LU = 0 depend on the others, and interior point solvers fail on such rows.
    equations = linalg.orth((sparse.kron(sparse.eye_array(size), span.T) @ spread).toarray().T, rcond=1e-12).T

    values, rate = cvxpy.Variable(len(entries)), cvxpy.Variable()
    identity = np.eye(size)
    excess = identity - span @ span.T - cvxpy.reshape(spread @ values, (size, size), order="C")
    slow_side = rate * identity - excess >> 0
    task = cvxpy.Problem(
        cvxpy.Minimize(rate), [slow_side, rate * identity + excess >> 0, equations @ values == 0]
    )
    options = {"solver": "CLARABEL"} if size <= _CLARABEL_NODES else {"solver": "SCS", "eps": max(gap, 1e-6)}
    try:
        task.solve(**options)
    except cvxpy.SolverError as error:
        raise FieldmeshError(f'cvxpy failed on the weights ({error}); use the method "exact"') from None
    if values.value is None:
        raise FieldmeshError(f'cvxpy found no weights (status {task.status}); use the method "exact"')
    # The solver meets LU = 0 only to its tolerance, and the network would drift by the remainder.
    weights = identity - (spread @ outside(values.value, equations.T)).reshape(size, size)
    reached = problem.dense_rate(weights)
    if reached > problem.slowest_rate:
        raise Infeasible(weakest(outside(outside(slow_side.dual_value, span).T, span).diagonal()), WEAK)
    return SubspaceWeights(weights, reached, "cvxpy")
