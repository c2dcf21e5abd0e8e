"""Senders mix their neighbours' readings, and a fusion node estimates the quantity behind them.

Epochs come in blocks, with other weights at each step of a block. A sender makes one packet an epoch,
once it has every reading or half of the rounds are gone, and all nodes pass the packets on. A frame is

    the node's own reading (f32, NaN for none), a chunk's number (u16), that chunk of the packet table

and a packet is the mixture (f32), its state (u8), one bit for each reading that went into it, and the
readings (f32) that the sender carries: its own, and those of neighbours that make no packet. From the bits
the fusion node knows what it was really sent, and builds its estimator for that. With the readings it checks
the sensors, and takes a faulty one out of the sum. A config that has no readings carried checks nothing.
"""

from array import array
from hashlib import sha256
from math import cos, log, pi, sqrt
from struct import pack, pack_into, unpack_from

from fieldmesh_node import plan, record
from fieldmesh_node.config import Config
from fieldmesh_node.contract import NodeTask
from fieldmesh_node.tasks.sensor_check import SensorCheck

FRAME_HEAD = 6
PACKET_HEAD = 5
_STATE = 4  # its place in a packet; 0 until the packet has come
_WHOLE = 1
_PARTIAL = 2  # the sender gave up waiting for a neighbour
_NAN = float("nan")
MASK_BITS = 24  # sensors to one value of the result: a float32 holds so many bits exactly
SURPRISE = 12.25  # a squared miss of the forecast, over its variance, beyond which the forecast is given up

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any

    from fieldmesh_node.frame import Buffer


def emulated_noise(seed: int, epoch: int) -> float:
    """A standard normal draw that the host can repeat, for the emulation of an analogue channel."""
    digest = sha256(pack("<II", seed, epoch)).digest()
    radius = ((digest[0] << 14 | digest[1] << 6 | digest[2] >> 2) + 0.5) / (1 << 22)
    return sqrt(-2 * log(radius)) * cos(2 * pi * (digest[3] << 8 | digest[4]) / 65536)


class Task(NodeTask):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        params = config.params
        self._size: int = params["packet_bytes"]
        self._chunk: int = params["chunk_packets"] * self._size
        self._own: int = params["sender"] * self._size  # negative if this node is no sender
        self._known = bytearray(params["senders"] * self._size)
        self._heard = bytearray(len(self._known))  # the same, with this round's news
        # The neighbours' readings, then this node's, less what is expected of each.
        self._readings = array("f", [_NAN] * (len(config.neighbours) + 1))
        self._awaited = bytearray(len(config.neighbours))
        self._fusion = Fusion(params, self._known) if params["fusion"] else None
        self._blank = [_NAN] * (params["steps"] + 5 + params.get("masks", 0))
        self._sent = _NAN
        self._round = self._rounds = 0

    def begin(self, epoch: int, reading: "Sequence[float] | None", without: int, level: int) -> None:
        config, params = self.config, self.config.params
        if self._fusion:
            self._fusion.begin(epoch, without)
        step = epoch % params["steps"]
        self._row = step * len(self._readings)
        for j, node in enumerate(config.neighbours):
            self._readings[j] = _NAN
            self._awaited[j] = self._own >= 0 and node != without and params["weights"][self._row + j] != 0
        own = reading[0] - params["centres"][step] if reading else _NAN
        self._readings[-1] = own if abs(own) < params["limit"] else _NAN
        for i in range(len(self._known)):
            self._known[i] = self._heard[i] = 0
        self._missing: int = params["senders"]
        self._rounds = plan.rounds(config, plan.make(without, level))
        self._wait = max(1, self._rounds // 2)
        self._round = self._turn = 0
        self._sent = _NAN

    def send(self, frame: bytearray, at: int) -> int:
        pack_into("<fH", frame, at, self._readings[-1], self._turn)
        part = self._known[self._turn * self._chunk : (self._turn + 1) * self._chunk]
        frame[at + FRAME_HEAD : at + FRAME_HEAD + len(part)] = part
        return FRAME_HEAD + len(part)

    def hear(self, neighbour: int, frame: "Buffer", at: int, size: int) -> None:
        self._readings[neighbour], turn = unpack_from("<fH", frame, at)
        self._awaited[neighbour] = 0
        if not self._missing:
            return
        heard, length = self._heard, self._size
        to = turn * self._chunk
        if (size - FRAME_HEAD) % length or to + size - FRAME_HEAD > len(heard):
            return
        for start in range(at + FRAME_HEAD, at + size, length):
            if frame[start + _STATE] and not heard[to + _STATE]:
                heard[to : to + length] = frame[start : start + length]
                self._missing -= 1
            to += length

    def step(self) -> bool:
        self._round += 1
        self._turn = self._turn + 1 if (self._turn + 1) * self._chunk < len(self._known) else 0
        sends = self._own >= 0
        if sends and not self._heard[self._own + _STATE]:
            waiting = any(self._awaited)
            if not waiting or self._round >= self._wait:
                self._mix(_PARTIAL if waiting else _WHOLE)
        self._known[:] = self._heard
        if self._fusion:
            return self._fusion.has_all()
        return not sends or self._known[self._own + _STATE] == _WHOLE

    def _mix(self, state: int) -> None:
        weights, total = self.config.params["weights"], 0.0
        for j, reading in enumerate(self._readings):
            if reading == reading:  # not NaN
                total += weights[self._row + j] * reading
                self._heard[self._own + PACKET_HEAD + (j >> 3)] |= 1 << (j & 7)
        pack_into("<fB", self._heard, self._own, total, state)
        at = self._own + self._size - 4 * self.config.params.get("slots", 0)
        for j in self.config.params.get("carried", ()):
            pack_into("<f", self._heard, at, self._readings[j])
            at += 4
        self._sent = total
        self._missing -= 1

    def result(self) -> "Sequence[float]":
        """`Fusion.estimates`, all NaN on other nodes, and then what this node sent."""
        values = self._fusion.estimates() if self._fusion else self._blank
        values[-1] = self._sent
        return values

    def doubt(self) -> int:
        if not self._fusion:
            return 0
        # The kernel also asks within an epoch, when a round has no time to weigh the packets.
        if self._round < self._rounds and not self._fusion.is_weighed():
            return record.MOVING
        return self._fusion.doubt()


class Fusion:
    """The linear estimate of least mean square error, from the packets that came in this block.

    Works in units of the quantity's deviation and of each sensor's noise. The quantity is a first-order
    Markov process, so a Kalman filter and smoother give the estimate with no matrix to invert.
    """

    def __init__(self, params: "dict[str, Any]", packets: bytearray) -> None:
        self._params, self._packets = params, packets
        self._steps: int = params["steps"]
        self._information = array("f", [0.0] * self._steps)
        self._evidence = array("f", [0.0] * self._steps)
        self._mixture = array("f", [0.0] * (len(params["gains"]) // self._steps))
        self._widening = array("f", [0.0] * self._steps)  # variance added to a forecast that was given up
        self._shared = array("f", [0.0] * self._steps)  # variance that no averaging removes
        self._misfit = bytearray(self._steps)
        self._check = SensorCheck(params) if params.get("slots") else None
        self._weighed = -1  # how many packets there were when this step was last weighed
        self._needed = bytearray(params["senders"])
        self._epoch = -2
        self._speaks = False  # whether the design has anyone speak in this step
        self._unbroken = False  # whether every earlier step of the block was whole

    def begin(self, epoch: int, without: int) -> None:
        """Must be called while the last epoch's packets are still in the table."""
        params, step = self._params, epoch % self._steps
        same_block = 0 < epoch - self._epoch <= step
        if self._epoch >= 0:
            self._close_step()
        self._unbroken = not step or (self._unbroken and epoch == self._epoch + 1 and self.has_all())
        for k in range(self._epoch % self._steps + 1 if same_block else 0, self._steps):
            self._information[k] = self._evidence[k] = self._widening[k] = self._shared[k] = 0.0
            self._misfit[k] = 0
        self._epoch, self._weighed, self._speaks = epoch, -1, False
        for m, node in enumerate(params["sender_nodes"]):
            speaks = params["channel_gains"][step * len(self._needed) + m] != 0
            self._speaks = self._speaks or speaks
            # A sender with nothing to say still carries readings that others have mixed.
            self._needed[m] = node != without and (speaks or self._check is not None)

    def _close_step(self) -> None:
        self.estimates()  # settles how far this step's forecast is widened
        step = self._epoch % self._steps
        if self._check:
            self._check.remember()
        if self._misfit[step]:  # later estimates must not rest on it
            self._information[step] = self._evidence[step] = 0.0

    def has_all(self) -> bool:
        at, size = _STATE, self._params["packet_bytes"]
        for needed in self._needed:
            if needed and self._packets[at] != _WHOLE:
                return False
            at += size
        return True

    def doubt(self) -> int:
        if not self.has_all():
            return record.SILENCE
        self._weigh()
        step = self._epoch % self._steps
        if self._misfit[step]:
            return record.MISFIT
        informed = self._information[step] if self._check and self._speaks else any(self._information)
        return 0 if self._unbroken and informed else record.UNDETERMINED

    def _arrived(self) -> int:
        packets = self._packets
        return sum(packets[at] != 0 for at in range(_STATE, len(packets), self._params["packet_bytes"]))

    def is_weighed(self) -> bool:
        return self._weighed >= 0 and self._weighed == self._arrived()

    def _weigh(self) -> None:
        """Sums this step's packets, and works out how much of the sum is signal."""
        params, packets, mixture = self._params, self._packets, self._mixture
        if self.is_weighed():
            return
        self._weighed, step = self._arrived(), self._epoch % self._steps
        sensors, starts, weights = params["link_sensors"], params["link_starts"], params["link_weights"]
        for n in range(len(mixture)):
            mixture[n] = 0.0
        noise = params["channel_noise"]
        received = sqrt(noise) * emulated_noise(params["seed"], self._epoch) if noise else 0.0
        for m in range(len(self._needed)):
            at = m * params["packet_bytes"]
            if not packets[at + _STATE]:
                continue
            gain, first = params["channel_gains"][step * len(self._needed) + m], starts[m]
            received += gain * unpack_from("<f", packets, at)[0]
            for j in range(starts[m + 1] - first):
                if packets[at + PACKET_HEAD + (j >> 3)] >> (j & 7) & 1:
                    mixture[sensors[first + j]] += gain * weights[step * len(sensors) + first + j]
        check, slack = self._check, 1.0
        if check:
            received -= self._set_aside(check, step)
            if check.is_far():
                slack += params["gain_slack"] * check.level * check.level
        signal = 0.0
        for n, share in enumerate(mixture):
            signal += share * params["gains"][step * len(mixture) + n]
            noise += share * share * slack
        receiver = signal / noise if noise else 0.0
        self._information[step], self._evidence[step] = receiver * signal, receiver * received
        if check and slack > 1 and not params["channel_noise"]:
            level, information = check.plain_mean()
            if information > self._information[step]:
                self._information[step], self._evidence[step] = information, information * level

    def _set_aside(self, check: SensorCheck, step: int) -> float:
        """Checks the sensors and drops the faulty from the mixture. Returns their part of the sum."""
        params, packets, mixture = self._params, self._packets, self._mixture
        size, slots = params["packet_bytes"], params["slots"]
        for n in range(len(mixture)):
            check.readings[n] = _NAN
        for slot, n in enumerate(params["carried_sensors"]):
            at = slot // slots * size
            if n < len(mixture) and mixture[n] and packets[at + _STATE]:
                reading = unpack_from("<f", packets, at + size - 4 * (slots - slot % slots))[0]
                if reading == reading:
                    check.readings[n] = reading
        check.judge(step)
        self._misfit[step], self._shared[step] = check.misfit, check.shared_error()
        part = 0.0
        for n, aside in enumerate(check.aside):
            if aside:
                part += mixture[n] * check.readings[n] / params["noise_deviations"][n]
                mixture[n] = 0.0
        return part

    def _widen(self, step: int, forecast: float, doubt: float) -> None:
        """Gives up a forecast that the readings refute, so that the estimate follows a step at once."""
        check = self._check
        if check:
            miss = (check.level - forecast) ** 2
            refuted = miss * check.information > SURPRISE * (1 + doubt * check.information)
            self._widening[step] = 4 * miss if refuted or check.is_far() else 0.0

    def estimates(self) -> "list[float]":
        """This step's estimate and its deviation, the same before this step's packets, the expected squared
        error summed over the block so far, the earlier steps' estimates from the latest back, a bit for each
        sensor that is set aside, and a blank."""
        self._weigh()
        params, step = self._params, self._epoch % self._steps
        correlation, innovation = params["correlation"], params["innovation"]
        level, unit, shared = params["mean"], params["deviation"], self._shared
        passes = []
        mean, variance = 0.0, 1.0
        for k in range(step + 1):
            forecast, doubt = correlation * mean, correlation * correlation * variance + innovation
            if k == step:
                self._widen(step, forecast, doubt)
            doubt += self._widening[k]
            shrink = 1 + self._information[k] * doubt
            mean, variance = (forecast + doubt * self._evidence[k]) / shrink, doubt / shrink
            passes.append((mean, variance, forecast, doubt))
        values = [
            level + unit * mean,
            unit * sqrt(variance + shared[step]),
            level + unit * forecast,
            unit * sqrt(doubt),
            0.0,
        ]
        total = variance + shared[step]
        for k in range(step - 1, -1, -1):
            filtered, spread = passes[k][:2]
            forecast, doubt = passes[k + 1][2:]
            pull = correlation * spread / doubt
            mean = filtered + pull * (mean - forecast)
            variance = spread * (innovation + self._widening[k + 1]) / doubt + pull * pull * variance
            total += 0.0 if self._misfit[k] else variance + shared[k]
            values.append(_NAN if self._misfit[k] else level + unit * mean)
        values[4] = unit * unit * total
        masks = [0.0] * params.get("masks", 0)
        for n, aside in enumerate(self._check.aside if self._check else b""):
            if aside:
                masks[n // MASK_BITS] += 1 << n % MASK_BITS
        return values + [_NAN] * (self._steps - step - 1) + masks + [_NAN]
