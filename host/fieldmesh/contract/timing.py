"""How a design lays rounds, slots and epochs out in time."""

from dataclasses import dataclass

STEP_US = 4000  # at the start of a round, at least, for the task's arithmetic


@dataclass(frozen=True)
class Timing:
    """Most fields go into the configs as they are; `fieldmesh_node.config.Config` explains them."""

    slot_count: int
    slot_width_us: int
    standby: bool  # whether an epoch is long enough to tell a dead node from loss
    round_us: int
    rounds: int
    idle_rounds: int
    period_rounds: int
    beacon_rounds: int
    listen_us: int
    lead_rounds: int
    window: int
    reach: int
    flood_rounds: int
    patience: int
    levels: int
    relay_bytes: int
    gap_us: int = STEP_US  # before the first slot
    finish_rounds: int = 0
    prepare_rounds: int = 0
    tail_rounds: int = 0
    least_rounds: int = 0
    pause_rounds: int = 0
    lonely_rounds: int = 0
    wander_us: int = 2800
    frame_bytes: int = 250
    brief: bool = False
    floods: int = 0

    def slot_us(self, slot: int) -> int:
        return self.gap_us + slot * self.slot_width_us

    @property
    def work_s(self) -> float:
        return self.rounds * self.round_us / 1e6

    @property
    def shortest_epoch_s(self) -> float:
        return self.least_rounds * self.round_us / 1e6 or self.epoch_s

    @property
    def epoch_s(self) -> float:
        """The period, or else the longest that an epoch takes under the plain plan."""
        return (self.period_rounds or self.rounds + self.idle_rounds) * self.round_us / 1e6
