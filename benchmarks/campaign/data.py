"""Faults in a table of readings that has a row for each epoch and a column for each node."""

from dataclasses import dataclass

import numpy as np

KINDS = ("spike", "step", "drift", "unit", "copy", "constant")


@dataclass(frozen=True)
class DataFault:
    kind: str
    columns: tuple[int, ...]
    onset: int  # the first row that it spoils
    size: float  # of a spike or a step, and of a drift after eight rows

    @classmethod
    def drawn(cls, random, nodes, onset, unit=1.0):
        """At one node, two, most or all, and of 3 to 1,000 times `unit`."""
        count = random.choice([1, 2, nodes // 2 + 1, nodes], p=[0.45, 0.15, 0.1, 0.3])
        columns = tuple(sorted(random.choice(nodes, count, replace=False).tolist()))
        size = unit * random.choice([-1, 1]) * 10 ** random.uniform(0.5, 3)
        return cls(str(random.choice(KINDS)), columns, int(onset), float(f"{size:.3g}"))

    def applied(self, readings):
        readings, hit = readings.copy(), list(self.columns)
        late = readings[self.onset :]
        match self.kind:
            case "spike":
                late[0, hit] += self.size
            case "step":
                late[:, hit] += self.size
            case "drift":
                late[:, hit] += self.size * np.arange(1, len(late) + 1)[:, None] / 8
            case "unit":
                late[:, hit] = 1.8 * late[:, hit] + 32
            case "copy":
                late[:, hit] = late[:, [hit[0] - 1]]
            case "constant":
                late[:, hit] = readings[max(self.onset - 1, 0), hit]
        return readings
