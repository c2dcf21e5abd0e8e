"""How long each node's battery will last, and what spends it, worked out from the design alone."""

from dataclasses import dataclass

import numpy as np

from fieldmesh.contract import Design
from fieldmesh.contract.power import Power, Use
from fieldmesh.provision.dry_run import planned
from fieldmesh.provision.timing import frame_bytes
from fieldmesh.wording import counted
from fieldmesh_node.frame import airtime_us
from fieldmesh_node.power import rhythm, sleeper

NOT_MEASURED = "No current was measured: the currents are those of the board profiles, from data sheets."
_WINDOW = 1.2  # a node's mean window, in narrowest ones, at temperatures like those indoors
_PRINTING_S = 0.01  # of an epoch's last records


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


def forecast(design: Design, collected: bool = False) -> list[Life]:
    """For each node on a battery, while no fault occurs.

    `collected` is whether a host listens at `power.collected_at`, which then draws on its cable.
    """
    power, timing = design.power, design.timing
    if power is None:
        return []
    workload = (power.workloads or [planned(design)])[-1 if collected else 0]
    period_s, lives = timing.epoch_s, []
    window_s = _WINDOW * (period_s / rhythm.NARROWEST + rhythm.LEEWAY_MS / 1000)
    waiting_s = (
        max(0.0, window_s - timing.round_us / 1e6)
        + (power.muster_rounds + timing.prepare_rounds) * timing.round_us / 1e6
    )
    calling_s = power.muster_rounds * airtime_us(frame_bytes(sleeper.CALL_SIZE)) / 1e6
    start_s = period_s * (1 + 2 / rhythm.WIDEST) if power.sleeps else 0.0
    powered = {*power.mains, power.collected_at if collected else None}
    for node in sorted(set(range(len(design.network))) - powered):
        waking_s = power.supplies[design.profiles[node]].waking_s
        listening_s = waiting_s + workload.working_s[node] + _PRINTING_S if power.sleeps else period_s
        use = Use(min(listening_s, period_s - waking_s), waking_s, calling_s + workload.sending_s[node])
        lives.append(Life.of(design, node, use, start_s))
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
    lives = forecast(design, collected=True)
    if not lives:
        return facts
    worst, awake_s = first_empty(lives), np.mean([life.use.awake_s for life in lives])
    facts["Charge"] = (
        f"up to {worst.charge_mc:,.0f} mC a reading ({spenders(worst)}); awake for {awake_s:.3g} s on average"
    )
    facts["Battery"] = "set battery_mah under [power] for a forecast"
    if worst.days is not None:
        facts["Battery"] = (
            f"{days_text(worst.days)} on {power.battery_mah:,.0f} mAh at node {network.ids[worst.node]}, "
            f"the first of {counted(len(lives), 'node')} to run out"
        )
        if power.collected_at is not None:
            facts["Battery"] += (
                f", while a host collects at node {network.ids[power.collected_at]}; with no host, "
                f"{days_text(first_empty(forecast(design)).days or 0)}"
            )
    return facts | {"Currents": assumptions(power)}


def forecast_table(design: Design) -> list[list[str]]:
    """While a host collects. The node at which it does so is listed as it would be without one."""
    lives = {life.node: life for life in (*forecast(design), *forecast(design, collected=True))}
    return life_table(design, list(lives.values()))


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
