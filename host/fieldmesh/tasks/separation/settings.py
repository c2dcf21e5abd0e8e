"""The keys of [task] for kind = "separation"."""

from typing import Literal

from pydantic import Field

from fieldmesh.project import Project, Section
from fieldmesh.project.sensors import node_drivers
from fieldmesh.project.settings import Texts

_PRINTED = tuple(f"algorithm{number}" for number in range(8, 15))
PAIRWISE = ("algorithm10", "algorithm11", "algorithm12")
_SCHEME2 = ("algorithm13", "algorithm14")
# The methods that each of these keys applies to.
_APPLIES = {
    "bits": ("clip",),
    "group": ("clip",),
    "work": ("clip",),
    "blocks": ("scheme1", "scheme2", *PAIRWISE),
    "step": ("scheme1", "scheme2", *_PRINTED),
    "batch": _PRINTED,
    "order": _PRINTED,
    "outputs": ("algorithm8", "algorithm9", *_SCHEME2),
    "consensus": _SCHEME2,
    "iterations": _SCHEME2,
    "rounds": ("clip", "scheme1", "scheme2"),
}


class Settings(Section):
    mixtures: Texts = Field(default_factory=list)
    sources: int | None = Field(None, ge=2, le=16)
    truth: Texts = Field(default_factory=list)
    mixing: list[list[float]] | str | None = None
    noise: float = Field(0.0, ge=0)
    rate_hz: float | None = Field(None, gt=0, le=1e9)
    method: Literal[
        "clip", "scheme1", "scheme2", "algorithm8", "algorithm9", "algorithm10", "algorithm11",
        "algorithm12", "algorithm13", "algorithm14",
    ] = "clip"  # fmt: skip
    samples: int | None = Field(None, ge=200, le=2_000_000)
    rounds: int | None = Field(None, ge=1, le=0xFFFF)
    bits: Literal[8, 16] = 8
    group: int | None = Field(None, ge=2)
    work: int = Field(1200, ge=100)
    blocks: int = Field(200, ge=1, le=10_000)
    step: float | None = Field(None, gt=0, le=1)
    batch: int | None = Field(None, ge=1, le=200)
    order: Literal["spread", "time"] = "spread"
    outputs: int | None = Field(None, ge=2)
    consensus: Literal["amm", "fusion", "averaging"] = "amm"
    iterations: int | None = Field(None, ge=1, le=0xFFFF)

    @property
    def pairwise_blocks(self) -> bool:
        """Whether one of Algorithms 10 to 12 is asked for in the form that has firmware."""
        return self.method in PAIRWISE and "blocks" in self.model_fields_set


def checked_settings(project: Project) -> Settings:
    """Refuses keys that would have no effect."""
    settings = project.task_settings(Settings)
    for key, methods in _APPLIES.items():
        if key == "rounds" and settings.pairwise_blocks:
            continue
        if key in settings.model_fields_set and settings.method not in methods:
            raise project.problem(
                f"task.{key}",
                f"{key} has no effect on {settings.method}. Remove it, or use {' or '.join(methods)}.",
            )
    if settings.method == "algorithm13" and settings.consensus == "averaging":
        raise project.problem("task.consensus", "averaging serves only algorithm14. Use amm or fusion.")
    driver = project.settings.sensor.driver
    if set(node_drivers(project)) - {"adc", "none"}:
        raise project.problem(
            "sensor.driver",
            "separation needs samples taken at the same instants on every node, which only adc is quick "
            "enough for. Use that, or remove this key: the boards then replay their part of the mixtures.",
        )
    if driver and settings.method != "clip":
        raise project.problem("task.method", "only the default method takes live samples. Remove this key.")
    return settings
