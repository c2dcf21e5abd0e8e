import pickle

import numpy as np
import pytest
from scipy import linalg, sparse

from fieldmesh.design import subspace_weights
from fieldmesh.design.subspace import Infeasible, mending_links, mending_range, standby_weights
from fieldmesh.errors import ArgumentError, FieldmeshError
from support.layouts import affine, line, nearest, ring, scattered, within


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def check(weights, rate, adjacency, basis):
    """The weights fit the links, keep the basis, and have the rate claimed."""
    weights = dense(weights)
    assert np.abs(weights - weights.T).max() < 1e-14
    assert not weights[(dense(adjacency) == 0) & ~np.eye(len(weights), dtype=bool)].any()
    assert np.abs(weights @ basis - basis).max() < 1e-10
    span = linalg.orth(basis)
    actual = np.abs(np.linalg.eigvalsh(weights - span @ span.T)).max()
    assert actual < 1
    assert rate == pytest.approx(actual, abs=1e-4 * (1 - actual))


def solved(adjacency, basis, *method, **options):
    found = subspace_weights(adjacency, basis, *method, **options)
    check(found.weights, found.rate, adjacency, basis)
    return found


def with_links(adjacency, links):
    mended = dense(adjacency).astype(bool)
    for first, second in links:
        assert first < second and not mended[first, second]
        mended[first, second] = mended[second, first] = True
    return mended


@pytest.fixture
def intel(shared):
    return np.load(shared("cases/subspace-intel.npz"))


@pytest.mark.parametrize("name", ["intel", "smallworld", "large"])
def test_reference_cases_reach_the_best_rate(shared, name):
    case = np.load(shared(f"cases/subspace-{name}.npz"))
    found = solved(case["adjacency"], case["basis"])
    assert found.method == "exact"
    assert found.rate == pytest.approx(case["best_rate"], abs=1e-6)
    assert found.rate - 1e-7 <= found.bound <= case["best_rate"] + 2e-7


@pytest.mark.parametrize("count", [2, 3, 9, 40])
def test_a_line_has_the_known_best_rate(count):
    assert solved(line(count), np.ones((count, 1))).rate == pytest.approx(np.cos(np.pi / count), abs=2e-7)


@pytest.mark.parametrize("kind", ["plane", "no constant", "a zero row", "dependent columns"])
def test_exact_agrees_with_cvxpy(kind):
    positions = scattered(16, seed=1)
    adjacency = nearest(positions, 8)
    basis = {
        "plane": affine(positions),
        "no constant": positions + 1,
        "a zero row": positions - positions[3],
        "dependent columns": np.hstack([affine(positions), positions + 2]),
    }[kind]
    exact, reference = solved(adjacency, basis, "exact"), solved(adjacency, basis, "cvxpy")
    assert reference.method == "cvxpy"
    assert exact.rate == pytest.approx(reference.rate, abs=1e-6)
    for gap in (0.3, 1e-2):
        loose = solved(adjacency, basis, gap=gap)
        assert loose.rate - gap <= loose.bound <= reference.rate + 1e-9


@pytest.mark.parametrize("method", ["auto", "cvxpy", "smoothed", "sparse"])
@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_a_few_nodes_that_all_hear_each_other_need_one_round(method, count):
    assert solved(np.ones((count, count)), affine(scattered(count)), method).rate < 1e-4


def test_parts_that_the_basis_separates_need_no_link():
    adjacency = linalg.block_diag(line(5), line(3), [[0]])
    basis = linalg.block_diag(np.ones((5, 1)), np.ones((3, 1)), [[1]])
    assert solved(adjacency, basis).rate == pytest.approx(np.cos(np.pi / 5), abs=2e-7)


def test_metropolis_on_a_large_ring():
    found = subspace_weights(sparse.csr_array(ring(900)), np.full(900, 3.0))
    assert found.method == "metropolis" and found.bound is None
    assert np.allclose(found.weights.toarray(), (ring(900) + np.eye(900)) / 3)
    assert 1 - found.rate == pytest.approx(2 / 3 * (1 - np.cos(2 * np.pi / 900)), rel=1e-6)


def test_metropolis_on_a_graph_with_long_links():
    links = sparse.random_array((500, 500), density=0.01, random_state=0).toarray() + ring(500)
    assert solved(links + links.T, np.ones((500, 1))).method == "metropolis"


def test_sparse_keeps_half_of_the_best_margin(shared):
    case = np.load(shared("cases/subspace-large.npz"))
    found = solved(case["adjacency"], case["basis"], "sparse")
    assert 0.5 < (1 - found.rate) / (1 - case["best_rate"]) < 1


def test_a_large_network_gets_sparse_weights_and_always_the_same():
    positions = scattered(700)
    adjacency, basis = nearest(positions, 16), affine(positions)
    found = solved(adjacency, basis)
    assert found.method == "sparse" and sparse.issparse(found.weights)
    assert (found.weights != subspace_weights(adjacency, basis).weights).nnz == 0


def test_a_large_network_without_cliques_is_solved_exactly():
    basis = np.column_stack([np.ones(330), np.random.default_rng(0).standard_normal(330)])
    adjacency = sum(np.roll(np.eye(330), hop, 0) + np.roll(np.eye(330), -hop, 0) for hop in (1, 9, 41))
    with pytest.raises(Infeasible, match="mutual neighbours"):
        subspace_weights(adjacency, basis, "sparse")
    assert solved(adjacency, basis, gap=1e-2).method == "exact"


def test_smoothed_comes_close_to_the_best(intel):
    found = solved(intel["adjacency"], intel["basis"], "smoothed")
    assert 0.9 < (1 - found.rate) / (1 - intel["best_rate"]) < 1


def test_a_crowded_network_gets_smoothed_weights():
    positions = scattered(125)
    found = solved(within(positions, 45), affine(positions))
    assert found.method == "smoothed" and found.rate < 0.7


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"adjacency": np.ones((4, 3))}, "adjacency"),
        ({"adjacency": np.triu(ring(4))}, "adjacency must be symmetric"),
        ({"adjacency": ring(4) * np.nan}, "adjacency"),
        ({"adjacency": "ring"}, "adjacency"),
        ({"basis": np.ones((5, 1))}, "basis has 5 rows"),
        ({"basis": np.zeros((4, 1))}, "basis"),
        ({"basis": [1, 1, np.inf, 1]}, "basis row 2"),
        ({"basis": np.ones(4) * 1j}, "basis"),
        ({"method": "best"}, "method"),
        ({"method": "metropolis", "basis": [1, 2, 3, 4]}, "method"),
        ({"gap": 0}, "gap"),
    ],
)
def test_bad_arguments_are_named(change, named):
    with pytest.raises(ArgumentError, match=named):
        subspace_weights(**{"adjacency": ring(4), "basis": np.ones(4)} | change)


def test_a_split_graph_names_the_smaller_part():
    with pytest.raises(Infeasible, match="split") as caught:
        subspace_weights(linalg.block_diag(line(2), line(5)), np.ones(7))
    assert caught.value.nodes == [0, 1]
    assert isinstance(caught.value, FieldmeshError)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_node_with_too_few_neighbours_is_named():
    adjacency = np.ones((8, 8))
    adjacency[5, 2:] = adjacency[2:, 5] = 0
    with pytest.raises(Infeasible, match="too few neighbours") as caught:
        subspace_weights(adjacency, affine(scattered(8)))
    assert caught.value.nodes == [5]


@pytest.mark.parametrize("method", ["exact", "cvxpy", "smoothed", "sparse"])
def test_a_plane_can_fold_along_a_hinge(method):
    adjacency = np.zeros((13, 13))
    adjacency[:10, :10] = adjacency[8:, 8:] = 1
    with pytest.raises(Infeasible) as caught:
        subspace_weights(adjacency, affine(scattered(13)), method)
    assert caught.value.nodes[0] in ({8, 9} if method == "sparse" else {10, 11, 12})  # the hinge or the flap


@pytest.mark.parametrize("use_positions", [True, False])
def test_mending_links_mend(intel, use_positions):
    positions = intel["positions"]
    adjacency, basis = within(positions, 8), affine(positions)
    links = mending_links(adjacency, basis, positions if use_positions else None)
    assert solved(with_links(adjacency, links), basis).rate < 0.999
    assert len(links) < 40
    assert max(np.linalg.norm(positions[i] - positions[j]) for i, j in links) < (16 if use_positions else 25)


def test_mending_keeps_to_the_candidates():
    adjacency, basis = linalg.block_diag(line(3), line(3)), np.ones(6)
    assert mending_links(adjacency, basis, np.arange(6.0)) == [(2, 3)]
    assert mending_links(adjacency, basis, candidates=[(5, 0), (0, 2)]) == [(0, 5)]
    assert mending_links(adjacency, basis, candidates=ring(6) - line(6)) == [(0, 5)]
    assert mending_links(adjacency, basis, candidates=[(0, 2)]) == []
    assert mending_links(line(6), basis) == []
    with pytest.raises(ArgumentError, match="candidates"):
        mending_links(adjacency, basis, candidates=[(0, 6)])


def test_mending_a_large_network():
    positions = scattered(750)
    positions[positions[:, 0] > 100, 0] += 14
    positions[0] = -15, 40
    adjacency, basis = within(positions, 13), affine(positions)
    with pytest.raises(Infeasible, match="split"):
        subspace_weights(adjacency, basis)
    links = mending_links(adjacency, basis, positions)
    assert len(links) < 200
    assert solved(with_links(adjacency, links), basis).method == "sparse"


def test_mending_range(intel):
    positions = intel["positions"]
    range_m = mending_range(positions, affine(positions), 3)
    assert 10 < range_m <= 12  # the best rates at these ends are 0.9999 and 0.992
    assert solved(within(positions, range_m), affine(positions)).rate <= 0.999
    with pytest.raises(ArgumentError, match="start_m"):
        mending_range(positions, affine(positions), 0)


def test_no_range_is_offered_that_makes_everyone_hear_hundreds():
    positions = scattered(800)
    positions[0] = 5000, 5000
    assert mending_range(positions, np.ones(800), 100) is None


def check_standby(entry, dead, adjacency, basis):
    living = np.delete(np.arange(len(basis)), dead)
    identity = np.eye(len(basis))[dead]
    assert (entry.weights[dead] == identity).all() and (entry.weights[:, dead] == identity).all()
    rest = np.ix_(living, living)
    check(entry.weights[rest], entry.rate, adjacency[rest], basis[living])
    return adjacency[rest], basis[living]


@pytest.mark.parametrize("range_m", [15, 20], ids=["few links", "many links"])
def test_standby_weights_are_near_the_best(intel, range_m):
    adjacency, basis = within(intel["positions"], range_m), intel["basis"]
    calls = []
    found = standby_weights(adjacency, basis, lambda: calls.append(1))
    assert len(found) == len(calls) == 52
    for dead, entry in enumerate(found):
        rest = check_standby(entry, dead, adjacency, basis)
        if dead % 10 == 0:
            assert 1 - entry.rate > 0.75 * (1 - subspace_weights(*rest, gap=1e-4).bound)


def test_only_the_ends_of_a_line_can_be_spared():
    found = standby_weights(line(5), np.ones(5))
    assert [entry is not None for entry in found] == [True, False, False, False, True]
    assert standby_weights([[0]], [1]) == [None]


def test_standby_when_the_dead_node_takes_a_shape_with_it():
    basis = np.column_stack([np.ones(6), np.eye(6)[0]])
    entry = standby_weights(ring(6), basis)[0]
    check_standby(entry, 0, ring(6), basis)
