import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldmesh.design.schedule import components, diameter, removable, slots
from fieldmesh.errors import ArgumentError
from support.layouts import line, nearest, scattered


@given(st.integers(1, 30), st.floats(0, 0.25), st.integers(0, 1000))
def test_agrees_with_networkx(count, density, seed):
    hears = np.random.default_rng(seed).random((count, count)) < density  # one-way, with loops
    graph = nx.from_numpy_array((hears | hears.T) & ~np.eye(count, dtype=bool))
    parts = sorted(nx.connected_components(graph), key=len, reverse=True)
    assert [set(part) for part in components(hears)] == parts
    assert diameter(hears) == max(nx.diameter(graph.subgraph(part)) for part in parts)
    pieces = [nx.number_connected_components(nx.restricted_view(graph, [node], [])) for node in graph]
    assert removable(hears).tolist() == [left <= len(parts) for left in pieces]
    colours = slots(hears)
    assert all(colours[i] != colours[j] for i, j in nx.power(graph, 2).edges)
    assert set(colours) == set(range(colours.max() + 1))


def test_a_long_line():
    assert slots(line(1500)).max() == 2
    assert diameter(line(1500)) == 1499
    assert np.flatnonzero(removable(line(1500))).tolist() == [0, 1499]


def test_a_large_network_has_few_slots_and_a_tight_diameter():
    from scipy.sparse.csgraph import shortest_path

    links = nearest(scattered(1000), 10)
    assert slots(links).max() + 1 <= 1.25 * (links.sum(axis=1).max() + 1)
    assert 0 <= diameter(links) - shortest_path(links, unweighted=True).max() <= 1


def test_a_bad_matrix_is_named():
    with pytest.raises(ArgumentError, match="hears"):
        slots(np.ones((2, 3)))
