"""How a design uses its batteries, and what a node's time in each state costs."""

from dataclasses import dataclass, field, replace
from typing import Any

DAY_S = 86_400
_MC_PER_MAH = 3600


@dataclass(frozen=True)
class Supply:
    """What the boards of one profile draw, in milliamperes, and how they sleep."""

    sleep: str  # none, light or deep
    listening_ma: float
    sending_ma: float
    waking_ma: float
    asleep_ma: float
    board_ma: float  # all the time, on top of the chip's
    waking_s: float  # from the end of a sleep until the node listens


@dataclass(frozen=True)
class Use:
    """Seconds that a node spends in each state in a mean period. It sleeps for the rest."""

    listening_s: float  # with the radio on; this includes the sending
    waking_s: float
    sending_s: float

    @property
    def awake_s(self) -> float:
        return self.listening_s + self.waking_s

    def charges_mc(self, supply: Supply, period_s: float) -> dict[str, float]:
        """Millicoulombs in a period, by what spends them."""
        return {
            "listening": (self.listening_s - self.sending_s) * supply.listening_ma,
            "sending": self.sending_s * supply.sending_ma,
            "waking": self.waking_s * supply.waking_ma,
            "asleep": max(0.0, period_s - self.awake_s) * supply.asleep_ma,
            "the board": period_s * supply.board_ma,
        }


@dataclass(frozen=True)
class Workload:
    """By node, the seconds in a mean epoch."""

    working_s: list[float]  # from round 0 until it has nothing more to do
    sending_s: list[float]


@dataclass(frozen=True)
class Power:
    supplies: dict[str, Supply]  # per profile
    battery_mah: float | None = None
    mains: list[int] = field(default_factory=list)  # nodes that have no battery
    muster_rounds: int = 0  # of beacons before each epoch; 0 if no node sleeps
    battery_pin: int | None = None
    battery_divider: float = 1.0
    why: str = ""  # the reason for the kind of sleep, if the design chose it
    collected_at: int | None = None  # the node at whose cable the forecast expects a host
    workloads: list[Workload] = field(default_factory=list)  # with no host, and with that one

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Power":
        supplies = {name: Supply(**each) for name, each in stored["supplies"].items()}
        workloads = [Workload(**each) for each in stored.get("workloads", ())]
        return replace(cls(**stored), supplies=supplies, workloads=workloads)

    @property
    def sleeps(self) -> bool:
        return self.muster_rounds > 0

    def for_node(self, node: int, profile: str) -> dict[str, Any]:
        """The `power` of that node's config. Empty if it need not know of any."""
        supply, settings = self.supplies[profile], dict[str, Any]()
        if self.sleeps:
            sleep = "none" if node in self.mains else supply.sleep
            settings |= {"sleep": sleep, "muster_rounds": self.muster_rounds}
            settings |= {"waking_ms": round(1000 * supply.waking_s)}
        if self.battery_pin is not None:
            settings |= {"pin": self.battery_pin, "divider": self.battery_divider}
        return settings and settings | {"mains": node in self.mains}

    def days(self, period_mc: float, period_s: float, start_mc: float = 0.0) -> float | None:
        """How long a battery lasts that pays `start_mc` once, and `period_mc` for each period."""
        if self.battery_mah is None:
            return None
        return max(0.0, _MC_PER_MAH * self.battery_mah - start_mc) / period_mc * period_s / DAY_S
