"""Blocks of symbols and samples as a run holds them, and the powers that they imply."""

from dataclasses import dataclass, replace

import numpy as np

from fieldmesh.arrays import Bools, Complexes, Floats, Ints
from fieldmesh.contract import Blueprint, Epoch
from fieldmesh.contract.model import Model
from fieldmesh.design.precoding import Precoding, received_powers
from fieldmesh.runs import Run
from fieldmesh.tasks.precoding.designer import stored
from fieldmesh.tasks.precoding.params import scalars_of
from fieldmesh_node import record

_WORST_CONDITION = 1e4  # of the symbols' correlation; beyond it, rounding would show in the measurement


def as_pairs(values: Complexes) -> Floats:
    """Each row flat, with real and imaginary parts in turn."""
    return np.ascontiguousarray(values, complex).reshape(len(values), -1).view(float)


def as_blocks(blueprint: Blueprint, pairs: Floats) -> Complexes:
    """(nodes, instants, streams or antennas)."""
    return (
        np.ascontiguousarray(pairs, float)
        .view(complex)
        .reshape(len(pairs), scalars_of(blueprint)["block"], -1)
    )


def weights(blueprint: Blueprint) -> Complexes:
    """(nodes, streams of all users, antennas)."""
    precoders = blueprint.arrays["precoders"]
    return np.asarray(precoders.swapaxes(2, 3).reshape(len(precoders), -1, precoders.shape[2]))


def symbols_of(blueprint: Blueprint, readings: Floats) -> Complexes:
    """All NaN if the run does not hold them."""
    count, streams, _ = weights(blueprint).shape
    width = 2 * scalars_of(blueprint)["block"] * streams
    return as_blocks(blueprint, readings if readings.shape[1] == width else np.full((count, width), np.nan))


def samples_of(blueprint: Blueprint, epoch: Epoch) -> Complexes:
    """NaN for a node that did not vouch for its block."""
    return as_blocks(blueprint, np.where(epoch.settled[:, None], epoch.values, np.nan))


def precode(blueprint: Blueprint, readings: Floats) -> Floats:
    return as_pairs(symbols_of(blueprint, readings) @ weights(blueprint))


class TransmittersModel(Model):
    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint

    def begin(self, epoch: int, readings: Floats) -> None:
        samples = precode(self._blueprint, readings)
        self._whole = np.asarray(np.isfinite(samples).all(axis=1))
        self._samples = np.where(self._whole[:, None], samples, 0.0)
        self._instants = 0

    def step(self, heard: Bools) -> Bools:
        self._instants += scalars_of(self._blueprint)["per_round"]
        return np.asarray(self._whole & (self._instants >= scalars_of(self._blueprint)["block"]))

    def result(self) -> Floats:
        samples = as_blocks(self._blueprint, self._samples).copy()
        samples[:, self._instants :] = 0.0
        return as_pairs(samples)

    def doubt(self) -> Ints:
        return np.where(self._whole, 0, record.UNDETERMINED)


@dataclass(frozen=True)
class Measurement:
    sent: Precoding  # as designed, but with the precoders and powers that the nodes' output shows
    deviation: float  # of the table of received powers from the designed one, in 2-norms


def measure(run: Run) -> Measurement | None:
    """Fit each node's output to its symbols, and pass the fitted precoders through the channels.

    None unless every node has sent enough independent symbols to tell the streams apart.
    """
    blueprint = run.design.blueprint
    count, streams, antennas = weights(blueprint).shape
    correlation = np.zeros((count, streams, streams), complex)
    cross = np.zeros((count, streams, antennas), complex)
    for epoch in run.epochs():
        symbols, samples = symbols_of(blueprint, epoch.readings), samples_of(blueprint, epoch)
        known = np.isfinite(symbols).all(axis=(1, 2)) & np.isfinite(samples).all(axis=(1, 2))
        transposed = symbols[known].conj().swapaxes(1, 2)
        correlation[known] += transposed @ symbols[known]
        cross[known] += transposed @ samples[known]
    spread = np.linalg.eigvalsh(correlation)
    if not (spread[:, 0] * _WORST_CONDITION > spread[:, -1]).all():
        return None
    designed = stored(blueprint)
    users = designed.precoders.shape[1]
    by_stream: Complexes = np.linalg.solve(correlation, cross).astype(complex)
    fitted = by_stream.reshape(count, users, -1, antennas).swapaxes(2, 3)
    received = received_powers(blueprint.arrays["channels"], fitted)
    deviation = np.linalg.norm(received - designed.received) / (np.linalg.norm(designed.received) or 1.0)
    return Measurement(replace(designed, precoders=fitted, received=received), float(deviation))
