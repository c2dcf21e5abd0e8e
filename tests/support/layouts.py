"""Generated node positions and radio graphs for the tests of the design mathematics."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree


def scattered(count, seed=0):
    """Positions in metres, one node to 25 square metres."""
    return np.random.default_rng(seed).random((count, 2)) * 5 * count**0.5


def within(positions, range_m):
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    return (distances <= range_m) & ~np.eye(len(positions), dtype=bool)


def nearest(positions, neighbours):
    """A sparse graph that links each node to its nearest ones, both ways."""
    count = len(positions)
    others = KDTree(positions).query(positions, neighbours + 1)[1][:, 1:].ravel()
    ends = (np.repeat(np.arange(count), neighbours), others)
    links = sparse.csr_array((np.ones(len(others), dtype=bool), ends), shape=(count, count))
    return links + links.T


def line(count):
    return np.eye(count, k=1) + np.eye(count, k=-1)


def ring(count):
    return line(count) + np.eye(count, k=count - 1) + np.eye(count, k=1 - count)


def affine(positions):
    return np.column_stack([np.ones(len(positions)), positions])
