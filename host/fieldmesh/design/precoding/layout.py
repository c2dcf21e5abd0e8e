"""Generated channels: transmitters on a hexagonal grid, with users near the edges of their cells."""

from dataclasses import dataclass

import numpy as np

from fieldmesh.arrays import Bools, Complexes, Floats
from fieldmesh.design import checks

SITE_SPACING = 2.0  # in cell radii
USER_DISTANCE = (0.8, 1.0)


@dataclass(frozen=True)
class Layout:
    channels: Complexes  # (Q, I, nR, nT)
    sites: Floats  # (Q, 2), in cell radii
    users: Floats  # (I, 2)

    def nearest(self, neighbours: int) -> Bools:
        """The graph that joins each site to at least that many nearest sites, and is connected."""
        checks.count("neighbours", neighbours)
        distances = np.linalg.norm(self.sites[:, None] - self.sites, axis=2).round(9)
        count = len(distances)
        # Ties go to the sites that follow in the spiral, which spreads the links evenly.
        following = (np.arange(count) - np.arange(count)[:, None]) % count
        following[1:, 0] = count
        order = np.lexsort((following, distances))
        graph = np.zeros((count, count), dtype=bool)
        np.put_along_axis(graph, order[:, 1 : neighbours + 1], True, axis=1)
        graph[np.arange(count - 1), np.arange(1, count)] = True  # the spiral itself: adjacent sites
        return graph | graph.T


def hexagonal_layout(
    sites: int = 7,
    users_per_site: int = 3,
    transmit_antennas: int = 4,
    receive_antennas: int = 2,
    *,
    edge_gain: float = 3e-4,
    path_loss_exponent: float = 3.76,
    shadowing_db: float = 10**0.5,
    seed: int = 0,
) -> Layout:
    """Draw users and Rayleigh channels. Sites spiral out from the centre: 7 and 19 fill whole rings.

    A channel entry has the variance edge_gain * distance ** -path_loss_exponent, times log-normal
    shadowing per transmit antenna with a standard deviation of `shadowing_db`. With 1 W of power and a
    leakage limit of 1e-4 W, the defaults make both kinds of limit bind.
    """
    checks.count("sites", sites)
    checks.count("users_per_site", users_per_site)
    checks.count("transmit_antennas", transmit_antennas)
    checks.count("receive_antennas", receive_antennas)
    checks.positive("edge_gain", edge_gain)
    checks.non_negative("path_loss_exponent", path_loss_exponent)
    checks.non_negative("shadowing_db", shadowing_db)
    random = np.random.default_rng(checks.count("seed", seed, 0))
    centres = _spiral(sites)
    users = sites * users_per_site
    offsets = random.uniform(*USER_DISTANCE, users) * np.exp(2j * np.pi * random.random(users))
    places = np.repeat(centres, users_per_site) + offsets
    path_gain = edge_gain * np.abs(centres[:, None] - places) ** -path_loss_exponent
    shadowing = 10 ** (random.normal(0.0, shadowing_db, (sites, users, 1, transmit_antennas)) / 10)
    real, imaginary = random.standard_normal((2, sites, users, receive_antennas, transmit_antennas))
    channels = (real + 1j * imaginary) * np.sqrt(path_gain[..., None, None] * shadowing / 2)
    return Layout(channels, _as_points(centres), _as_points(places))


def _spiral(count: int) -> Complexes:
    """Grid points in an order in which each is adjacent to the one before."""
    directions = SITE_SPACING * np.exp(1j * np.pi / 3 * np.arange(6))
    points, ring = [0j], 0
    while len(points) < count:
        ring += 1
        points += [
            ring * directions[side] + along * directions[(side + 2) % 6]
            for side in range(6)
            for along in range(1, ring + 1)
        ]
    return np.array(points[:count])


def _as_points(places: Complexes) -> Floats:
    return np.column_stack([places.real, places.imag])
