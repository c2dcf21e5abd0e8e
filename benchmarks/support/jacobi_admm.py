"""Baselines for the exchange problem: two Jacobi forms of ADMM, which need a master for the global sum.

    minimise the sum of |G_i x_i - d_i|^2 / 2 such that the x_i add up to 0

`costs` is (nodes, rows, goods + 1), holding each G_i beside its d_i. Steps are those of the thesis's
Algorithms 3 and 4. Run alone, this prints their iterations on generated problems.
"""

from collections.abc import Callable, Iterator

import numpy as np

from fieldmesh.arrays import Floats

Solver = Callable[[Floats, float], Iterator[Floats]]
LIMIT = 2000


def _terms(costs: Floats) -> tuple[Floats, Floats]:
    products = costs[:, :, :-1].transpose(0, 2, 1) @ costs
    return products[:, :, :-1], products[:, :, -1]


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("nik,nk->ni", matrices, vectors)


def under_relaxed(costs: Floats, rho: float = 1.0) -> Iterator[Floats]:
    """A full Jacobi step, of which only a small part is taken."""
    curvature, force = _terms(costs)
    inverse = np.linalg.inv(curvature + rho * np.eye(force.shape[1]))
    part = 1.99 * (1 - np.sqrt(len(costs) / (len(costs) + 1)))
    x, price = np.zeros_like(force), np.zeros(force.shape[1])
    while True:
        full = _times(inverse, force + price - rho * (x.sum(axis=0) - x))
        x, price = x + part * (full - x), price - part * rho * full.sum(axis=0)
        yield x


def proximal(costs: Floats, rho: float = 1.0) -> Iterator[Floats]:
    """Each node is held near its last value, as loosely as the proof of convergence allows."""
    curvature, force = _terms(costs)
    hold = rho * (len(costs) - 1)
    inverse = np.linalg.inv(curvature + (rho + hold) * np.eye(force.shape[1]))
    x, price = np.zeros_like(force), np.zeros(force.shape[1])
    while True:
        x = _times(inverse, force + price - rho * (x.sum(axis=0) - x) + hold * x)
        price = price - rho * x.sum(axis=0)
        yield x


def optimum(costs: Floats) -> Floats:
    curvature, force = _terms(costs)
    give = np.linalg.inv(curvature)
    return _times(give, force - np.linalg.solve(give.sum(axis=0), _times(give, force).sum(axis=0)))


def iterations(iterates: Iterator[Floats], answer: Floats, goal: float = 1e-6) -> float:
    """Until the relative squared error is below `goal`; infinity if that takes more than LIMIT."""
    for count, x in zip(range(1, LIMIT + 1), iterates, strict=False):
        if ((x - answer) ** 2).sum() < goal * (answer**2).sum():
            return count
    return np.inf


def best_iterations(solver: Solver, costs: Floats) -> float:
    """With the best of five steps."""
    return min(iterations(solver(costs, rho), optimum(costs)) for rho in (0.01, 0.03, 0.1, 0.3, 1.0))


if __name__ == "__main__":
    problems = [np.random.default_rng(seed).normal(size=(9, 10, 11)) for seed in range(5)]
    print(f"{'median iterations, 9 nodes':28}{'rho = 1':>10}{'best rho':>10}")
    for each in (proximal, under_relaxed):
        fixed = np.median([iterations(each(costs), optimum(costs)) for costs in problems])
        print(f"{each.__name__:28}{fixed:10g}{np.median([best_iterations(each, c) for c in problems]):10g}")
