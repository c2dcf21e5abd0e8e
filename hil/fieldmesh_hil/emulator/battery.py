"""One emulated board on a battery: its sleeps, and the charge that it has drawn."""

from random import Random

from fieldmesh.contract import Design
from fieldmesh.contract.power import Use
from fieldmesh_hil.emulator.sleep_clock import SleepClock, generated_temperature
from fieldmesh_node.power.meter import MeteredNode
from fieldmesh_node.power.sleeper import SleepingNode, marked

_WAKING_SPREAD = 0.01  # of the time that waking takes
_FULL_V, _EMPTY_V = 4.2, 3.3  # a generated voltage falls in a straight line between these


class Battery:
    """Times are the emulator's microseconds. A test may replace `clock` and `temperature`."""

    def __init__(self, design: Design, node: int, random: Random) -> None:
        assert design.power is not None
        self.supply = design.power.supplies[design.profiles[node]]
        self.clock, self.temperature = SleepClock.drawn(random), generated_temperature(random)
        self.kernel = SleepingNode if design.power.sleeps else MeteredNode
        self.sleeper: SleepingNode | None = None  # the kernel, while the board sleeps or wakes
        self.idle_at = 0  # when it will have nothing left to do
        self.listening_us = self.waking_us = self.sending_us = 0
        self._capacity_mah, self._random = design.power.battery_mah, random
        self._deep = design.power_of(node).get("sleep") == "deep"
        self._since = -1  # when it began to listen; -1 if it does not
        self._gone_ms = 0  # what the board's calendar will have counted when it listens again

    def switch_on(self, time: int) -> None:
        self._since = time

    def _switch_off(self, time: int) -> None:
        if self._since >= 0:
            self.listening_us += time - self._since
        self._since = -1

    def cut(self, time: int, resume: int) -> int:
        """The power fails. Returns what the flash holds in place of `resume`."""
        self._switch_off(time)
        self.sleeper = None
        return marked(resume) if self._deep else resume

    def sleep(self, node: SleepingNode, time: int, asked_ms: int) -> int:
        """Returns when the board listens again."""
        self._switch_off(time)
        rate = self.clock.rate(self.temperature(time / 1e6 + asked_ms / 2000))
        waking_us = round(1e6 * self.supply.waking_s * self._random.gauss(1, _WAKING_SPREAD))
        self.waking_us += waking_us
        self.sleeper, self._gone_ms = node, asked_ms + waking_us // 1000
        return time + round(1000 * asked_ms / rate) + waking_us

    def wake(self, node: SleepingNode, time: int, tick: int) -> None:
        """After a deep sleep `node` is a new kernel, which gets only what the old one saved."""
        assert self.sleeper is not None
        if node is not self.sleeper:
            node.restore(self.sleeper.save())
        self.sleeper = None
        self.switch_on(time)
        node.wake(tick, self._gone_ms)

    def drawn_mc(self, time: int) -> float:
        listening_us = self.listening_us + (time - self._since if self._since >= 0 else 0)
        use = Use(listening_us / 1e6, self.waking_us / 1e6, self.sending_us / 1e6)
        return sum(use.charges_mc(self.supply, time / 1e6).values())

    def volts(self, time: int) -> float:
        used = self.drawn_mc(time) / 3600 / self._capacity_mah if self._capacity_mah else 0.0
        return _FULL_V - (_FULL_V - _EMPTY_V) * min(used, 1.0)
