"""What each paper's script returns."""

from dataclasses import dataclass, field

from plotly.graph_objects import Figure


@dataclass(frozen=True)
class Claim:
    """One statement of a paper, rerun through Fieldmesh. `held` is computed from the numbers."""

    paper: str
    claim: str
    held: bool
    evidence: str
    figure: Figure | None = None
    expected: bool = True  # the verdict that docs/papers.md gives
    ours: str = ""  # what of our own the experiment uses in place of the printed method
    at_most: dict[str, tuple[float, float]] = field(default_factory=dict)  # published figures: value, bound

    @property
    def verdict(self) -> str:
        return ("Held" if self.held else "Not held") + (f" with {self.ours}" if self.ours else "")
