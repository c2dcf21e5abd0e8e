"""Separation from a thinned clip, on whole arrays: the nodes' own route, and a reference that checks it."""

import math
from dataclasses import dataclass

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh_node.tasks.separation import evidence
from fieldmesh_node.tasks.separation import solver as node

_TIE = 1e-3  # the rules for sign and order cannot be held to cases closer than this


def instants(length: int, count: int) -> Ints:
    """`count` of `length` samples, in an order of which every stretch is spread evenly over the recording.

    The stride is near the golden section, which also keeps a periodic source from being caught at one phase.
    Beyond `length`, the samples repeat.
    """
    stride = round(length * (math.sqrt(5) - 1) / 2)
    while math.gcd(stride, length) > 1:
        stride += 1
    return np.arange(count, dtype=np.int64) * stride % length


def as_sent(clips: Floats, bits: int) -> Floats:
    """Each row rounded to `bits` over its own range, and centred. A row with a gap becomes zero."""
    clips = np.where(np.isfinite(clips).all(axis=1, keepdims=True), clips, 0.0)
    clips = clips - clips.min(axis=1, keepdims=True)
    step = np.maximum(clips.max(axis=1, keepdims=True) / (2**bits - 2), 1e-300)
    rounded = np.floor(clips / step + 0.5) * step
    return np.asarray(rounded - rounded.mean(axis=1, keepdims=True))


def levels(clips: Floats, least_noise: float = node.LEAST_NOISE) -> Floats:
    """For each centred row, one over the size of what the others do not explain of it.

    Times these, the rows are the same whatever their units were. A flat row, or a copy of an earlier, gets 0.
    """
    size = clips.std(axis=1)
    scales = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    unit = clips * scales[:, None]
    correlation = unit @ unit.T / clips.shape[1]
    own = np.abs(np.tril(correlation, -1)).max(axis=1) < node.COPY
    inverse = np.linalg.inv(correlation * own * own[:, None] + least_noise * np.eye(len(clips)))
    return np.asarray(scales * own * np.sqrt(inverse.diagonal()))


@dataclass(frozen=True, eq=False)
class ClipSolution:
    weights: Floats  # (outputs, sensors), in the form of `canonical`; zero if the solve could not start
    doubt: int  # 0, or a reason from `fieldmesh_node.tasks.separation.evidence`
    passes: int  # over the samples, between that for the covariance and that for the evidence

    @property
    def determined(self) -> bool:
        return not self.doubt


def _whitener(clips: Floats, outputs: int, strictness: float = 1.0) -> tuple[Floats, Floats] | None:
    """Every direction that has any power, at unit variance and the strongest first; and the powers."""
    live = np.flatnonzero(clips.any(axis=1))
    if len(live) < outputs:
        return None
    power, vectors = np.linalg.eigh(clips[live] @ clips[live].T / clips.shape[1])
    power, vectors = np.append(power[::-1], 0), vectors[:, ::-1]
    least = node.LEAST_GAP if len(live) > outputs else node.LEAST_POWER
    if power[outputs - 1] - power[outputs] <= strictness * least * power[0]:
        return None
    count = np.count_nonzero(power > strictness * node.LEAST_POWER * power[0])
    whitener = np.zeros((count, len(clips)))
    whitener[:, live] = (vectors[:, :count] / np.sqrt(power[:count])).T
    return whitener, power


def _aligned(whitener: Floats, clips: Floats) -> tuple[Floats, Bools, int]:
    """A start near the sources, which of them are flat, and the passes taken."""
    w, passes = whitener.copy(), 1
    for _ in range(node.MOST_SWEEPS if len(w) > 2 else 1):
        largest = 0.0
        for i, j in zip(*np.tril_indices(len(w), -1), strict=True):
            z = w[i] @ clips + 1j * (w[j] @ clips)
            power, square = z.real**2 + z.imag**2, z * z
            pointer = ((power**2).mean() - 8) * (square * square).mean() + (power * square).mean() ** 2
            angle = float(np.angle(pointer)) / 4
            c, s = math.cos(angle), math.sin(angle)
            w[[i, j]] = np.array([[c, s], [-s, c]]) @ w[[i, j]]
            largest, passes = max(largest, abs(angle)), passes + 1
        if largest < node.SMALL_TURN:
            break
    y = w @ clips
    fourth = np.square(y * y).mean(axis=1)
    flat = fourth < node.FLAT
    return w * np.where(flat, fourth**-0.25, 1.4 / np.abs(y).mean(axis=1))[:, None], flat, passes


def _phi(y: Floats, flat: Bools) -> Floats:
    return np.where(flat[:, None], y * y * y, y / (1 + np.abs(y)))


def _rise(y: Floats, flat: Bools) -> Floats:
    return np.where(flat[:, None], 3 * y * y, (1 + np.abs(y)) ** -2)


def unit_rows(w: Floats) -> Floats:
    return np.asarray(w / np.maximum(np.linalg.norm(w, axis=1, keepdims=True), 1e-300))


def canonical(w: Floats, clips: Floats, near: Floats | None = None) -> Floats:
    """Rows of unit length, the most peaked output first, each rising with the sensor that carries most of it.

    Where those rules all but tie, the choice made in `near` stands.
    """
    w = unit_rows(w)
    y = w @ clips
    plainness = np.abs(y).mean(axis=1) / y.std(axis=1)
    carried = y @ clips.T
    lean = (carried.max(axis=1) + carried.min(axis=1)) / np.abs(carried).max(axis=1)
    if near is not None:
        likeness = w @ near.T
        place = np.abs(likeness).argmax(axis=1)
        plainness = plainness + _TIE * place / len(w)
        lean = lean + _TIE * np.sign(likeness[np.arange(len(w)), place])
    return np.asarray((w * np.where(lean < 0, -1, 1)[:, None])[np.argsort(plainness)])


def _evidence(w: Floats, clips: Floats, flat: Bools, curve: Floats, left_out: Floats) -> evidence.Evidence:
    y, rest, count = w @ clips, left_out @ clips, clips.shape[1]
    phi, found = _phi(y, flat), evidence.Evidence(curve.tolist(), count, len(left_out))
    for part in range(evidence.PARTS):
        at = slice(part * count // evidence.PARTS, (part + 1) * count // evidence.PARTS)
        slope, toward = ((phi[:, at] @ each[:, at].T).tolist() for each in (y, rest))
        found.add_part(slope, toward, y[:, at].sum(axis=1).tolist(), at.stop - at.start)
    means = np.mean([y * y, phi * phi, _rise(y, flat), np.abs(y)], axis=2)
    found.power, found.response, found.rise, found.size = means.tolist()
    spare = np.abs(rest[:1]).sum(axis=0)
    found.spare_size, found.with_spare = float(spare.mean()), (np.abs(y) @ spare / count).tolist()
    found.together = (np.abs(y) @ np.abs(y).T / count).tolist()
    found.overlap = (w @ w.T).tolist()
    return found


def solve(clips: Floats, outputs: int, bits: int = 16) -> ClipSolution:
    """What `fieldmesh_node.tasks.separation.solver` does with centred clips, in the order of time."""
    scales, count = levels(clips), clips.shape[1]
    clips = clips * scales[:, None]
    white = _whitener(clips, outputs)
    if white is None:
        return ClipSolution(np.zeros((outputs, len(clips))), evidence.FAINT, 0)
    whitener, power = white
    w, flat, passes = _aligned(whitener[:outputs], clips)
    damping, earlier, doubt = 1.0, np.inf, evidence.RESTLESS
    for _ in range(node.MOST_PASSES):
        y, passes = w @ clips, passes + 1
        slope = _phi(y, flat) @ y.T / count
        curve = _rise(y, flat) @ (y * y).T / count
        least = (curve + curve.T - np.sqrt((curve - curve.T) ** 2 + 4)) / 2
        lifted = curve + np.maximum(0, node.LEAST_CURVATURE - least)
        move = (lifted.T * slope - slope.T) / (lifted * lifted.T - 1)
        np.fill_diagonal(move, (slope.diagonal() - 1) / (curve.diagonal() + 1))
        length = np.abs(move).max()
        damping = max(0.5, 0.7 * damping) if length > earlier else damping
        earlier, share = length, min(damping, node.LONGEST_STEP / (length + 1e-30))
        before, w = w, w - share * move @ w
        if max(length, np.abs(unit_rows(w) - unit_rows(before)).max() / share) < node.REST:
            found = _evidence(w, clips, flat, curve, whitener[outputs:])
            found.grain = (w**2 @ (np.ptp(clips, axis=1) / (2**bits - 2)) ** 2 / 12).tolist()
            doubt = found.doubt(power[outputs - 1], power[outputs], int(np.count_nonzero(scales)))
            break
    return ClipSolution(unit_rows(canonical(w, clips) * scales), doubt, passes)


def most_likely(clips: Floats, outputs: int) -> Floats | None:
    """The same answer by a general optimiser, on levelled clips. None if they plainly hold fewer sources."""
    from scipy.optimize import minimize

    white = _whitener(clips, outputs, strictness=0.5)
    if white is None:
        return None
    start, flat, _ = _aligned(white[0][:outputs], clips)
    signals = start @ clips

    def cost(values: Floats) -> tuple[float, Floats]:
        turn = values.reshape(outputs, outputs)
        y = turn @ signals
        surprise = np.where(flat[:, None], np.square(y * y) / 4, np.abs(y) - np.log1p(np.abs(y)))
        slope = _phi(y, flat) @ signals.T / y.shape[1] - np.linalg.pinv(turn).T
        return float(surprise.mean(axis=1).sum() - np.linalg.slogdet(turn)[1]), slope.ravel()

    found = minimize(cost, np.eye(outputs).ravel(), jac=True, method="BFGS", options={"gtol": 1e-8})
    return np.asarray(found.x.reshape(outputs, outputs) @ start)
