"""What one node makes of one quantity, given the fit: its estimate, anomaly, alarm and deviation.

A node's score is its residual over the size that this usually has. The other nodes' scores tell the
weather: the factor by which the field is harder to predict in this epoch than it was in the history.
"""

RUNNING = 3  # epochs in a row in which a reading must be odd to raise the automatic alarm
MEDIAN_SCORE = 0.6745  # of Gaussian residuals
# In a small network one wrong sensor raises all scores. So the weather excuses no more than would put the
# alarm, at five errors, at twice the worst score of the others.
EXCUSE = 0.4
UNCHECKED = 0.9999  # a reading with more than this share in its own estimate cannot be judged

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any


class Verdict:
    """Works on readings less `offset`, which saves single precision for the part that varies.

    Set `y`, `x`, `variance` and `weather`, and `result` gives what the node logs. Only `streak` carries
    over from one epoch to the next.
    """

    def __init__(self, params: "dict[str, Any]") -> None:
        self.offset: float = params["offset"]
        self.noise: float = params["noise"]  # relative to the median node's
        self.width: float = params["width"] if params["cost"] == "huber" else 0.0
        self._sensing: bool = params["sensing"]
        self._alarm: float = params["alarm"]
        # The first release's configs have none of these, and its results have no deviation.
        self._unit: float = params.get("unit", 0.0)
        self.limit: float = params.get("limit", 0.0)
        self._calm: float = params.get("calm", 1.0)
        self.y: "float | None" = None
        self.x = 0.0
        self.variance = 0.0  # of `x`, in units of the variance of a reading whose noise is 1
        self.weather = 1.0
        self.streak = 0  # odd readings in a row, this epoch's included once it is judged
        self._before = 0  # the same, up to the epoch before

    def take(self, reading: "Sequence[float] | None") -> "float | None":
        """Begins an epoch, and returns the reading less `offset`."""
        self._before, self.y = self.streak, None
        # NaN and infinity fail the comparison too.
        if reading and self._sensing and abs(reading[0]) < 1e30:
            self.y = reading[0] - self.offset
        return self.y

    def weather_of(self, scores: "list[float]") -> float:
        """Sorts the other nodes' scores, and tells the weather from them."""
        if not scores:
            return 1.0
        scores.sort()
        middle = (scores[len(scores) // 2] + scores[(len(scores) - 1) // 2]) / 2
        return max(self._calm, middle / MEDIAN_SCORE)

    def judge(self, residual: "float | None", width: float, scores: "list[float]") -> None:
        """Judges the reading against what the others predict, by its residual in a fit of that `width`.

        With no residual there is no evidence either way, and the streak stays as it was.
        """
        self.streak = self._before
        share = self.variance / self.noise**2
        if residual is None or share > UNCHECKED:
            return
        # Without this reading's pull, the fit would be this much further off.
        miss = abs(residual) + min(abs(residual), width * self.noise) * share / (1 - share)
        weather = self.weather_of(scores)
        if scores:
            weather = min(weather, max(self._calm, EXCUSE * scores[-1]))
        odd = miss > self.limit * weather * self.noise / (1 - share) ** 0.5
        self.streak = min(self._before + 1, RUNNING) if odd else 0

    def result(self) -> "Sequence[float]":
        """The estimate, the anomaly (the residual, shrunk by Huber's width), the alarm and the deviation."""
        residual = 0.0 if self.y is None else self.y - self.x
        width = self.width * self.noise
        anomaly = residual - max(-width, min(width, residual))
        alarm = self.y is not None and (self.streak == RUNNING or 0 < self._alarm < abs(residual))
        deviation = self._unit * self.weather * (self.noise**2 + self.variance) ** 0.5
        return (self.x + self.offset, anomaly, float(alarm), deviation)[: 4 if self._unit else 3]
