"""What each paper's script returns."""

from dataclasses import dataclass

from plotly.graph_objects import Figure


@dataclass(frozen=True)
class Claim:
    """One statement of a paper, rerun through Fieldmesh. `held` is computed from the numbers."""

    paper: str
    claim: str
    held: bool
    evidence: str
    figure: Figure | None = None
