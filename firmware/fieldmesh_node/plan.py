"""The plan of an epoch: which node the network does without, and how far it slows down for loss.

Every node proposes a plan for the next epoch, frames spread the proposals, and the largest of each
part wins, so that all nodes switch together with no coordinator. Frames sent under another plan
are not used, which leaves the epoch unsettled rather than wrong.

A plan is a 16-bit number. Its low 3 bits are the level, and the rest is one more than the index of the node
left out. So 0 is the plain plan: every node, at full speed.
"""

from fieldmesh_node.config import Config

# Each level doubles the staleness allowed for, which costs a little over sqrt(2) times the rounds.
# These are the rounds at each level, in eighths of the design's.
_EIGHTHS = (8, 12, 18, 27, 39, 56, 80, 112)
MAX_LEVEL = 7
MAX_SPARE_NODES = 8000  # the node's index must fit 13 bits
SEVERAL = 8190  # in place of that index, in the record of a result that ends with the set that it leaves out
MAX_ROUNDS = 0xFFFF


def make(without: int, level: int) -> int:
    """`without` is a node's index, or -1."""
    return (without + 1) << 3 | level


def without(plan: int) -> int:
    return (plan >> 3) - 1


def level(plan: int) -> int:
    return plan & 7


def is_possible(config: Config, plan: int) -> bool:
    """Whether a node of this design could have proposed the plan."""
    return without(plan) < config.spare_below and level(plan) <= config.levels


def merge(one: int, other: int) -> int:
    """The higher of the two nodes left out, with the higher of the two levels."""
    return max(one & ~7, other & ~7) | max(one & 7, other & 7)


def rounds(config: Config, plan: int) -> int:
    """Rounds of work under the plan."""
    count = config.rounds * _EIGHTHS[level(plan)] // 8
    if config.stretch and without(plan) >= 0:
        count = count * config.stretch[without(plan)] // 8
    if config.period_rounds:
        count = min(count, config.period_rounds - config.idle_rounds)
    return min(count, MAX_ROUNDS)


def level_for(config: Config, staleness: float) -> int:
    """The lowest level that allows for a measured staleness."""
    # Damping goes by 1 + staleness / 2, so it is 2 + staleness that each level doubles. A quarter more than
    # the design expects is let pass, since one epoch's measure is noisy.
    allowed = 1.25 * (2 + config.staleness)
    needed = 0
    while needed < config.levels and 2 + staleness > allowed:
        needed += 1
        allowed *= 2
    return needed
