"""How long each node's battery will last, and what spends it, worked out from the design alone."""

from dataclasses import dataclass

import numpy as np

from fieldmesh.contract import Design
from fieldmesh.contract.power import Power, Use
from fieldmesh.provision.timing import frame_bytes
from fieldmesh.wording import counted
from fieldmesh_node.frame import airtime_us
from fieldmesh_node.power import rhythm, sleeper

NOT_MEASURED = "No current was measured: the currents are those of the board profiles, from data sheets."
_WINDOW = 1.2  # a node's mean window, in narrowest ones, at temperatures like those indoors


@dataclass(frozen=True)
class Life:
    """One node on a battery."""

    node: int
    use: Use
    charges_mc: dict[str, float]  # in a period, by what spends them
    days: float | None  # None if the project gives no battery_mah

    @classmethod
    def of(cls, design: Design, node: int, use: Use, start_s: float) -> "Life":
        """`start_s` is for how long it listens once, after it is switched on."""
        assert design.power is not None
        supply, period_s = design.power.supplies[design.profiles[node]], design.timing.epoch_s
        charges = use.charges_mc(supply, period_s)
        start_mc = start_s * (supply.listening_ma + supply.board_ma)
        return cls(node, use, charges, design.power.days(sum(charges.values()), period_s, start_mc))

    @property
    def charge_mc(self) -> float:
        return sum(self.charges_mc.values())


def first_empty(lives: list[Life]) -> Life:
    return max(lives, key=lambda life: (-(life.days or 0), life.charge_mc))


def forecast(design: Design, collected_at: int | None = None) -> list[Life]:
    """For each node on a battery, while no fault occurs. The collected node draws on its cable."""
    power, timing = design.power, design.timing
    if power is None:
        return []
    round_s, period_s = timing.round_us / 1e6, timing.epoch_s
    frame_s = airtime_us(frame_bytes(design.blueprint.payload_bytes)) / 1e6
    beacon_s = airtime_us(frame_bytes(sleeper.CALL_SIZE)) / 1e6
    window_s = _WINDOW * (period_s / rhythm.NARROWEST + rhythm.LEEWAY_MS / 1000)
    lives = []
    for node in sorted(set(range(len(design.network))) - {*power.mains, collected_at}):
        rounds = timing.rounds
        sending_s = rounds * frame_s + power.muster_rounds * beacon_s
        if not power.sleeps:
            lives.append(Life.of(design, node, Use(period_s, 0.0, sending_s), 0.0))
            continue
        waking_s = power.supplies[design.profiles[node]].waking_s
        listening_s = window_s + (power.muster_rounds + timing.prepare_rounds + rounds) * round_s
        listening_s += design.costs(node).finish_us / 1e6
        use = Use(min(listening_s, period_s - waking_s), waking_s, sending_s)
        lives.append(
            Life.of(design, node, use, period_s * (1 + 2 / rhythm.WIDEST) + sleeper.ATTENTION_MS / 1000)
        )
    return lives


def days_text(days: float) -> str:
    return f"{24 * days:.3g} hours" if days < 2 else f"{days:,.0f} days" if days >= 10 else f"{days:.1f} days"


def spenders(life: Life) -> str:
    shares = sorted(life.charges_mc.items(), key=lambda entry: -entry[1])
    return ", ".join(
        f"{name} {mc / life.charge_mc:.0%}" for name, mc in shares if mc > 0.005 * life.charge_mc
    )


def assumptions(power: Power) -> str:
    drains = sorted({supply.board_ma for supply in power.supplies.values()})
    board = "nothing, as on a bare module" if drains == [0] else " or ".join(f"{ma:g} mA" for ma in drains)
    return (
        f"{NOT_MEASURED} The rest of the board is taken to draw {board} (board_ma), and the battery to give "
        "its whole capacity."
    )


def power_facts(design: Design) -> dict[str, str]:
    power, network = design.power, design.network
    if power is None:
        return {}
    kinds = " and ".join(sorted({supply.sleep for supply in power.supplies.values()}))
    facts = {"Sleep": kinds + (f", as it lasts longer: {power.why}" if power.why else "")}
    if power.mains:
        facts["Sleep"] += f"; on mains and always awake: {network.names(power.mains)}"
    lives = forecast(design)
    if not lives:
        return facts
    worst = first_empty(lives)
    facts["Charge"] = (
        f"up to {worst.charge_mc:,.0f} mC a reading, awake for {worst.use.awake_s:.3g} s: {spenders(worst)}"
    )
    facts["Battery"] = "set battery_mah under [power] for a forecast"
    if worst.days is not None:
        middle = float(np.median([life.days or 0 for life in lives]))
        facts["Battery"] = (
            f"{days_text(worst.days)} on {power.battery_mah:,g} mAh at node {network.ids[worst.node]}, "
            f"the first of {counted(len(lives), 'node')} to run out; {days_text(middle)} at the median"
        )
    return facts | {"Currents": assumptions(power)}


def life_table(design: Design, lives: list[Life]) -> list[list[str]]:
    """A heading, and a row for each node, from the first to run out."""
    if not lives:
        return []
    rows = [["Node", "Lasts", "Awake (s)", "mC a reading", *lives[0].charges_mc]]
    for life in sorted(lives, key=lambda life: (life.days or 0, -life.charge_mc)):
        lasts = "-" if life.days is None else days_text(life.days)
        figures = (f"{mc:,.1f}" for mc in (life.charge_mc, *life.charges_mc.values()))
        rows.append([design.network.ids[life.node], lasts, f"{life.use.awake_s:.2f}", *figures])
    return rows
