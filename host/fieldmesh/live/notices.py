"""What the gateway has to say of itself: to its log, to the run, and while a trouble lasts, to the page."""

from collections import deque
from collections.abc import Callable

from fieldmesh.runs.writer import now

_MOST_UNRECORDED = 1000


class Notices:
    def __init__(self, say: Callable[[str], None]) -> None:
        self.say = say  # to the log alone
        self.troubles: dict[str, str] = {}  # by subject. It is replaced whole, so any thread may read it.
        self.unrecorded: deque[tuple[str, str]] = deque(maxlen=_MOST_UNRECORDED)  # (text, time), for the run

    def tell(self, text: str) -> None:
        self.say(text)
        self.unrecorded.append((text, now()))

    def trouble(self, subject: str, text: str) -> None:
        """Is told once, however often it is met."""
        if self.troubles.get(subject) != text:
            self.troubles = self.troubles | {subject: text}
            self.tell(text)

    def mended(self, subject: str, text: str) -> None:
        """Is told only if there was such a trouble."""
        if subject in self.troubles:
            self.troubles = {other: words for other, words in self.troubles.items() if other != subject}
            self.tell(text)
