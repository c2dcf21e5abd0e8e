"""The field task's methods on whole arrays. Each mirrors the module of the firmware's that it names."""

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract import Blueprint
from fieldmesh.contract.model import Model, per_node
from fieldmesh.project.network import Network
from fieldmesh.tasks.field.params import scalars_of
from fieldmesh.tasks.field.verdicts import Verdicts
from fieldmesh_node import record
from fieldmesh_node.tasks.field.gather import CHUNK
from fieldmesh_node.tasks.field.sums import ABSOLUTE_PULL, MOST_POTENTIAL, RANGE, WILD


def model_for(network: Network, blueprint: Blueprint) -> Model:
    kinds = {"field": _Sums, "dispo": _Paper, "edispo": _Paper, "gather": _Gather, "gather_news": _GatherNews}
    return kinds[blueprint.firmware](network, blueprint)


class _Weighted(Model):
    """weights.py"""

    def __init__(self, network: Network, blueprint: Blueprint) -> None:
        self.network, self.scalars, self.arrays = network, scalars_of(blueprint), blueprint.arrays
        self.noise: Floats = blueprint.arrays["noise"]
        self.x: Floats = np.zeros(len(network))
        self._verdicts = Verdicts(network, blueprint)
        self.gap = float(self.arrays["gaps"][0])
        self._weights = self.arrays["links"][0].astype(float)
        self._diagonal = self.arrays["row_sums"][0] - per_node(network, np.add, self._weights, 0)
        self.motion: Floats = np.zeros(len(network))
        self.smooth: Floats = np.zeros(len(network))

    def take(self, readings: Floats) -> None:
        y = self._verdicts.take(readings[:, 0])
        self.present: Bools = np.isfinite(y)
        self.y: Floats = np.nan_to_num(y)
        self._broken = np.where(self.present, 0, self.arrays["quorums"])
        self._all_broken = np.bitwise_or.reduce(self._broken)

    def mix(self, own: Floats, theirs: Floats, heard: Bools) -> Floats:
        """Lx, from each node's own value and what it has for each link."""
        if (self._broken != self._all_broken).any():
            self._broken |= per_node(
                self.network, np.bitwise_or, self._broken[self.network.senders] * heard, 0
            )
        mixed: Floats = per_node(self.network, np.add, self._weights * theirs, 0) + self._diagonal * own
        return mixed

    def quiet(self, value: Floats) -> Bools:
        change = value - self.smooth
        self.smooth = self.smooth + self.scalars["follow"] * change
        self.motion = np.abs(change)
        quiet: Bools = self.motion <= self.scalars["rest"]
        return quiet

    def result(self) -> Floats:
        self._verdicts.from_estimates(self.x, (self.motion <= self.scalars["rest"]) & (self.doubt() == 0))
        return self._verdicts.result()

    def doubt(self) -> Ints:
        every = self.scalars["all_quorums"]
        enough = np.where(self.present, every, self.arrays.get("firm_quorums", every))
        return np.where(enough & ~self._broken, 0, record.UNDETERMINED)


class _Sums(_Weighted):
    """sums.py. Doubles hold its integers exactly, so no sum needs to wrap."""

    def __init__(self, network: Network, blueprint: Blueprint) -> None:
        super().__init__(network, blueprint)
        self._overflow = np.ones(len(network), bool)
        self._guess = np.zeros(len(network.senders))
        self._potential, self._sum, self._q = np.zeros((3, len(network)))
        self._steps = 0

    def _carry_over(self) -> None:
        """Nodes take a few rounds to agree on keeping the multiplier, or not. Here they do so at once."""
        scalars = self.scalars
        kept = scalars.get("carry") and not self._overflow.any() and (self.motion <= scalars["rest"]).all()
        potential = (
            self._potential + (self._sum - self._steps * self._q) * scalars["quantum"] if kept else 0.0
        )
        kept = kept and np.abs(potential).max() < MOST_POTENTIAL * scalars["rest"]
        self._potential = np.zeros(len(self.x)) + (potential if kept else 0.0)
        theirs = per_node(self.network, np.add, self._weights * self._potential[self.network.senders], 0)
        self._c = -(scalars["damping"] ** 2) / 2 * (theirs + self._diagonal * self._potential)
        self._sum, self._steps = np.zeros(len(self.x)), 0

    def begin(self, epoch: int, readings: Floats) -> None:
        self._carry_over()
        self.take(readings)
        scalars, receivers = self.scalars, self.network.receivers
        quantum = scalars["quantum"]
        edge, unsure = RANGE // 2 * quantum, self._overflow | (self.motion > scalars["rest"])
        astray = unsure & (np.abs(self.x - self.y) > np.abs(self.y) + scalars["spread"])
        self.x = self.smooth = np.where(self._overflow, np.clip(self.y, -edge, edge), self.x * ~astray)
        self._q = np.rint(self.x / quantum)
        self._guess = np.where(unsure[receivers], self._q[receivers], self._guess)
        self._overflow[:] = False
        self._debt = np.zeros(len(receivers))  # what the sender has summed, less what the receiver has used
        self._age = np.ones(len(receivers))

        step = scalars["boost"] * scalars["damping"] * np.sqrt(2 * self.gap) / self.noise
        self._gain = self.present * (1.0 if scalars["cost"] == "absolute" else step / (self.noise + step))
        limits = {"absolute": ABSOLUTE_PULL * scalars["spread"], "huber": scalars["width"], "squared": np.inf}
        self._pull = step * limits[scalars["cost"]]

    def step(self, heard: Bools) -> Bools:
        quantum, damping = self.scalars["quantum"], self.scalars["damping"]
        self._sum += self._q
        self._steps += 1
        self._debt += self._q.take(self.network.senders)
        surprise = (self._debt - self._guess) * heard
        used = self._guess + surprise
        self._debt -= used
        surprise /= self._age
        self._guess += np.floor(surprise, out=surprise)
        self._age *= ~heard
        self._age += 1

        mixed = self.mix(self._q, used, heard) * quantum
        v = self.x + self._c - damping * mixed
        self._c -= damping * damping / 2 * mixed
        self.x = v + np.minimum(np.maximum(self._gain * (self.y - v), -self._pull), self._pull)
        beyond = np.abs(self.x) >= RANGE * quantum
        if beyond.any():
            self._overflow |= beyond
            self.x[beyond] = v[beyond] = self._c[beyond] = 0.0
        self._q = np.rint(self.x / quantum)
        return self.quiet(v) & ~self._overflow

    def doubt(self) -> Ints:
        wild = self._overflow | (self.motion > WILD * self.scalars["spread"])
        return np.where(wild, record.RUNAWAY, super().doubt())


class _Paper(_Weighted):
    """dispo.py and edispo.py"""

    def begin(self, epoch: int, readings: Floats) -> None:
        self.take(readings)
        self.x = self.smooth = self.y
        self._latest = self.x[self.network.receivers].astype(np.float32)
        self._correction, self._bias = np.zeros((2, len(self.x)))
        self._spoilt = ~self.present & (not self.scalars["step"])
        self._ran_away = np.zeros(len(self.x), bool)
        self._steps = 0

    def step(self, heard: Bools) -> Bools:
        scalars, method = self.scalars, self.scalars["method"]
        self._latest = np.where(heard, self.x.astype(np.float32)[self.network.senders], self._latest)
        mixed = self.mix(self.x, self._latest, heard)
        self._steps += 1
        residual = (self.x - self.y) / self.noise
        if scalars["cost"] == "absolute":
            residual = np.sign(residual)
        elif scalars["cost"] == "huber":
            residual = np.clip(residual, -scalars["width"], scalars["width"])
        size = scalars["step"] / (self._steps if scalars["diminishing"] else 1)
        self.x = self.x - mixed - size * self.present * residual / self.noise + self._correction
        if method == "edispo":
            self._correction -= mixed / 2
        if method == "dispo":
            self._bias = np.abs(mixed) / self.gap
        else:
            self._spoilt |= per_node(self.network, np.logical_or, ~heard, False)
        beyond = ~(np.abs(self.x) < 1e6 * scalars["spread"])
        self._ran_away |= beyond
        self.x[beyond] = 0.0
        quiet: Bools = self.quiet(self.x) & (self.doubt() == 0)
        return quiet

    def doubt(self) -> Ints:
        inexact = self._spoilt | (self._bias > 8 * self.scalars["rest"])
        return np.select([self._ran_away, inexact], [record.RUNAWAY, record.INEXACT], super().doubt())


class _Gather(Model):
    """gather.py, with the host's own solver for each node's fit. A reading moves one hop a round."""

    def __init__(self, network: Network, blueprint: Blueprint) -> None:
        self.network, self._verdicts = network, Verdicts(network, blueprint)
        self._chunk = scalars_of(blueprint).get("chunk", CHUNK)

    def begin(self, epoch: int, readings: Floats) -> None:
        self._verdicts.take(readings[:, 0])
        self._known = np.eye(len(self.network), dtype=bool)
        self._first = 0
        self._undetermined = np.zeros(len(self.network), bool)

    def step(self, heard: Bools) -> Bools:
        chunk = self._known[:, self._first : self._first + self._chunk]
        if not chunk.all():
            news = chunk[self.network.senders] & heard[:, None]
            chunk |= np.logical_or.reduceat(news, self.network.adjacency.indptr[:-1])
        self._first = self._first + self._chunk if self._first + self._chunk < len(self.network) else 0
        return np.asarray(self._known.all(axis=1))

    def result(self) -> Floats:
        views, whose = np.unique(self._known, axis=0, return_inverse=True)
        for view, known in enumerate(views):
            nodes = whose.ravel() == view
            self._undetermined[nodes] = self._verdicts.from_readings(known, nodes)[nodes] & known.all()
        return self._verdicts.result()

    def doubt(self) -> Ints:
        return np.where(self._undetermined, record.UNDETERMINED, 0)


class _GatherNews(_Gather):
    """gather_news.py"""

    def begin(self, epoch: int, readings: Floats) -> None:
        super().begin(epoch, readings)
        self._place = np.zeros(self._known.shape, int)  # of each known reading in each node's order
        self._passed_on, self._repeat = np.zeros((2, len(self.network), 1), int)

    def step(self, heard: Bools) -> Bools:
        known, place, earlier = self._known, self._place, self._passed_on
        count = known.sum(axis=1, keepdims=True)
        self._passed_on = np.minimum(count, earlier + self._chunk)
        repeats, lap = np.minimum(count, self._chunk) - (self._passed_on - earlier), np.maximum(earlier, 1)
        sent = known & np.where(
            place < earlier, (place - self._repeat) % lap < repeats, place < self._passed_on
        )
        self._repeat = (self._repeat + repeats) % lap
        arrived = sent[self.network.senders] & heard[:, None]
        news = np.logical_or.reduceat(arrived, self.network.adjacency.indptr[:-1]) & ~known
        place += news * (count + np.cumsum(news, axis=1) - 1)
        known |= news
        return np.asarray(known.all(axis=1))
