"""The user's app as a design holds it, and how a task says what the app finds in `result.values`."""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class App:
    paths: list[str]  # in the design's `code`: its own file, and then the project's files that it imports
    allowed_ms: int  # for one call
    line: int  # where `on_result` is defined
    chips: dict[str, str]  # per profile

    @property
    def module(self) -> str:
        return self.paths[0].removesuffix(".py")


class AppValue(NamedTuple):
    """One entry of `result.values`. It is left out whenever it is not a finite number."""

    name: str  # while the result is settled
    place: int  # in the result; -1 for the value of the reading that `reads` names
    unsettled: str = ""  # its name otherwise, if it is given then
    reads: int = -1  # a place in the reading, without which it is left out
    scale: float = 1.0
    every: int = 1  # it is given in the last of each so many epochs
    status: int = -1  # a place in the result whose status counts for it, if not the kernel's
