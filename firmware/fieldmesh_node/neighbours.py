"""The neighbour table: who was heard when in this epoch, and how calm each said it was."""

from array import array

CALMEST = 0xFFFF  # given to a neighbour that the plan leaves out, so that it holds nobody back


class Neighbours:
    """`j` is a neighbour's place in `nodes`, and in each of the lists."""

    def __init__(self, nodes: "array[int]") -> None:
        self.nodes = nodes
        self.index = {node: j for j, node in enumerate(nodes)}
        self.lonely = False  # whether none has been heard for long
        self.one_unheard = True  # until `find_unheard` finds none in this epoch
        self.proved = False  # whether one has said that every node is at rest
        self.rounds = 0  # `heard` counts the rounds before this one
        self._without = -1
        self._returned = False  # whether the node left out was heard in the epoch before, while left out
        # Lists of small integers take no more room on a board than arrays, and are quicker to index.
        self.last = [-1] * len(nodes)  # round of the latest frame
        self.heard = [0] * len(nodes)  # rounds of work in which it was heard
        self.calm = [0] * len(nodes)
        self.ages = array("f", [0.0] * len(nodes))  # sum over rounds of the squared rounds unheard

    def begin(self, without: int, rounds: int) -> None:
        self._returned = without == self._without and self._is_heard(without)
        self._without, self.rounds, self.proved, self.one_unheard = without, rounds, False, True
        for j, node in enumerate(self.nodes):
            self.last[j] = -1
            self.heard[j] = 0
            self.ages[j] = 0.0
            self.calm[j] = CALMEST if node == without else 0

    def _is_heard(self, node: int) -> bool:
        return node in self.index and self.last[self.index[node]] >= 0

    def is_gone(self, node: int) -> bool:
        """Whether the node left out is a neighbour, and unheard. A short epoch alone would not show it."""
        return node in self.index and not (self._returned or self._is_heard(node))

    def find_unheard(self) -> bool:
        """Whether some neighbour has not been heard in this epoch, other than one that is left out."""
        gone = self._without in self.index and not self._is_heard(self._without)
        self.one_unheard = self.last.count(-1) > gone
        return self.one_unheard

    def none_heard(self) -> bool:
        return max(self.last) < 0

    def stop_counting(self, round: int) -> None:
        """From `round` on, neighbours may be busy with their results, which is no loss."""
        if round < self.rounds:
            self.rounds = round
            for j, last in enumerate(self.last):
                self.heard[j] -= last >= round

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
