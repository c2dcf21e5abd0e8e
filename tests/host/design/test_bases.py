import numpy as np
import pytest
from scipy import linalg, sparse

from fieldmesh.design import bases
from fieldmesh.errors import ArgumentError, FieldmeshError
from support.layouts import affine, line, nearest, scattered


def assert_spans(basis, expected, angle=1e-8):
    assert basis.shape == expected.shape and basis.dtype == np.float64
    assert (basis[:, 0] == 1).all()
    assert np.allclose(basis.T @ basis / len(basis), np.eye(basis.shape[1]))
    assert linalg.subspace_angles(basis, expected).max() < angle


def test_polynomials_far_from_the_origin():
    positions = scattered(30)
    x, y = positions.T
    far = positions + np.array([5e5, 4e6])
    assert_spans(bases.constant(30), np.ones((30, 1)))
    assert_spans(bases.plane(far), affine(positions))
    assert_spans(bases.quadratic(far), np.column_stack([affine(positions), x * x, x * y, y * y]))


def test_dependent_columns_are_dropped():
    along = np.arange(9.0)
    positions = np.column_stack([0.1 * along + 4e6, 0.3 * along])
    assert_spans(bases.plane(positions), affine(along))
    assert_spans(bases.quadratic(positions), np.vander(along, 3))
    assert bases.quadratic(np.column_stack([np.cos(along), np.sin(along)])).shape == (9, 5)
    assert bases.plane(np.full((7, 2), 0.1)).shape == bases.quadratic(np.full((7, 2), 0.1)).shape == (7, 1)


def test_orthonormal_keeps_the_order_and_small_columns():
    x = np.arange(5.0)
    found = bases.orthonormal(np.column_stack([x * 1e9, np.zeros(5), x, np.full(5, 1e-15)]))
    assert np.allclose(found.T @ found, np.eye(2))
    assert np.allclose(found[:, 0], x / np.linalg.norm(x))


def test_fourier_takes_the_lowest_frequencies():
    x, y = np.mgrid[0:25:8j, 0:10:5j].reshape(2, -1)
    shapes = [x**0, np.cos(np.pi * x / 25), np.cos(2 * np.pi * x / 25), np.cos(np.pi * y / 10)]
    assert_spans(bases.fourier(np.column_stack([x, y]), 4), np.column_stack(shapes))
    assert bases.fourier(np.column_stack([x, 0 * y]), 8).shape == (40, 8)
    with pytest.raises(FieldmeshError, match="only 8 Fourier shapes"):
        bases.fourier(np.column_stack([x, 0 * y]), 9)


@pytest.mark.parametrize("count", [12, 900])
def test_a_line_has_cosines_as_its_graph_basis(count):
    expected = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(4)) / count)
    found = bases.graph(sparse.csr_array(line(count)), 4)
    assert_spans(found, expected, 1e-6)
    assert np.array_equal(found, bases.graph(line(count), 4))


def test_learned_matches_the_reference_case(shared):
    case = np.load(shared("cases/subspace-intel.npz"))
    table = np.genfromtxt(
        shared("data/intel-lab/temperature.csv"), delimiter=",", skip_header=1, max_rows=864
    )
    history = np.delete(table[:, 1:], [4, 14], axis=1)
    found = bases.learned(history, 4, case["adjacency"])
    assert_spans(found.basis, case["basis"])
    assert (found.borrowed, found.rows_used) == ([], np.isfinite(history).all(axis=1).sum())


def test_nodes_without_history_borrow_from_their_neighbours():
    along = np.arange(9.0)
    history = np.random.default_rng(0).standard_normal((60, 2)) @ affine(along).T
    history[:, 3:5] = history[2:, 7] = np.nan
    found = bases.learned(history, 2, line(9), along)
    assert (found.borrowed, found.rows_used) == ([3, 4, 7], 60)
    assert_spans(found.basis, affine(along))


def test_learning_with_no_complete_row():
    random = np.random.default_rng(0)
    positions = scattered(30)
    history = random.standard_normal((200, 3)) @ affine(positions).T
    history[random.random(history.shape) < 0.3] = np.nan
    assert not np.isfinite(history).all(axis=1).any()
    found = bases.learned(history, 3, nearest(positions, 5))
    assert found.rows_used == 200
    assert_spans(found.basis, affine(positions), 1e-4)


@pytest.mark.parametrize(
    ("history", "adjacency", "cause"),
    [
        (np.full((5, 4), np.nan), line(4), "no readings"),
        (np.zeros((0, 4)), line(4), "no readings"),
        (np.ones((5, 4)), line(4), "only 1 independent"),
        ([[1, np.nan, np.nan, np.nan]], line(4), "only 1 nodes"),
        ([[1, 2, 4, np.nan]] * 3, linalg.block_diag(line(3), [[0]]), "index 3 have no history"),
        (np.ones((5, 3)), line(4), "history must have"),
    ],
)
def test_a_history_that_teaches_nothing_is_refused(history, adjacency, cause):
    with pytest.raises(FieldmeshError, match=cause):
        bases.learned(history, 2, adjacency)


def test_bad_arguments_are_named():
    with pytest.raises(ArgumentError, match="positions row 1"):
        bases.plane([[0, 0], [np.nan, 1]])
    with pytest.raises(ArgumentError, match="rank"):
        bases.graph(line(4), 5)
    with pytest.raises(ArgumentError, match="n must"):
        bases.constant(0)
