"""The neighbour table: who was heard when in this epoch, and how calm each said it was."""

from array import array

CALMEST = 0xFFFF  # given to a neighbour that the plan leaves out, so that it holds nobody back


class Neighbours:
    """`j` is a neighbour's place in `nodes`, and in each of the lists."""

    def __init__(self, nodes: "array[int]") -> None:
        self.nodes = nodes
        self.index = {node: j for j, node in enumerate(nodes)}
        self.lonely = False  # whether none has been heard for long
        # Lists of small integers take no more room on a board than arrays, and are quicker to index.
        self.last = [-1] * len(nodes)  # round of the latest frame
        self.heard = [0] * len(nodes)  # rounds of work in which it was heard
        self.calm = [0] * len(nodes)
        self.ages = array("f", [0.0] * len(nodes))  # sum over rounds of the squared rounds unheard

    def begin(self, without: int) -> None:
        for j, node in enumerate(self.nodes):
            self.last[j] = -1
            self.heard[j] = 0
            self.ages[j] = 0.0
            self.calm[j] = CALMEST if node == without else 0

    def outage(self, j: int, rounds: int) -> None:
        """Accounts for an outage that has ended: 1 + 4 + ... + rounds^2."""
        self.lonely = False
        self.ages[j] += rounds * (rounds + 1.0) * (2 * rounds + 1) / 6

    def silent(self, since: int) -> "list[int]":
        """The neighbours that have not been heard from round `since` on."""
        return [j for j, last in enumerate(self.last) if last < since]

    def staleness(self, rounds: int) -> float:
        """Mean square of the rounds since a neighbour was last heard, over finished outages."""
        return sum(self.ages) / max(1, len(self.nodes) * rounds)
