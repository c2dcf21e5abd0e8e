"""Results that the broker has not yet acknowledged. They wait in memory, with a copy on disk."""

import sqlite3
from collections import OrderedDict
from contextlib import closing
from pathlib import Path

from fieldmesh.live.notices import Notices
from fieldmesh.wording import counted

MOST_WAITING = 50_000
_VERSION = 1
_TABLE = f"""
PRAGMA user_version = {_VERSION};
CREATE TABLE IF NOT EXISTS waiting (
    design TEXT, epoch INTEGER, topic TEXT, payload TEXT, UNIQUE (design, epoch, topic)
);
"""

Key = tuple[str, int, str]  # design, epoch, topic


class Outbox:
    def __init__(self, path: Path, notices: Notices) -> None:
        self.waiting: OrderedDict[Key, str] = OrderedDict()  # payloads, oldest first
        self._path, self._notices = path, notices
        self._unsaved: dict[Key, None] = {}  # in order
        self._stored: set[Key] = set()
        self._dropped = 0
        try:
            if path.exists():
                with closing(sqlite3.connect(path)) as database:
                    database.executescript(_TABLE)
                    rows = database.execute("SELECT * FROM waiting ORDER BY rowid")
                    self.waiting.update(((design, epoch, topic), text) for design, epoch, topic, text in rows)
                self._stored = set(self.waiting)
        except sqlite3.Error as error:
            notices.tell(
                f"{path} cannot be read ({error}), so results that waited for the broker are not sent."
            )
            if error.sqlite_errorname.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
                path.replace(path.with_suffix(".damaged"))

    def put(self, key: Key, payload: str) -> None:
        self.waiting[key] = payload
        self._unsaved[key] = None
        if len(self.waiting) > MOST_WAITING:
            self.remove(next(iter(self.waiting)))
            self._dropped += 1
            self._notices.trouble(
                "outbox",
                f"{MOST_WAITING:,} results wait for the broker, so the oldest give way. The runs keep them.",
            )

    def remove(self, key: Key) -> None:
        self.waiting.pop(key, None)
        self._unsaved.pop(key, None)
        if key in self._stored:
            self._unsaved[key] = None
        if not self.waiting:
            self._notices.mended("outbox", f"{counted(self._dropped, 'result')} never reached the broker.")
            self._dropped = 0

    def sort(self) -> None:
        """Puts each design's results in the order of their epochs."""
        designs = list(dict.fromkeys(design for design, _, _ in self.waiting))
        for key in sorted(self.waiting, key=lambda key: (designs.index(key[0]), key[1])):
            self.waiting.move_to_end(key)

    def save(self) -> None:
        if not self._unsaved:
            return
        gone = [key for key in self._unsaved if key not in self.waiting]
        new = [(*key, self.waiting[key]) for key in self._unsaved if key in self.waiting]
        try:
            with closing(sqlite3.connect(self._path)) as database:
                database.executescript(_TABLE if not self._stored else "")
                database.executemany("DELETE FROM waiting WHERE (design, epoch, topic) = (?,?,?)", gone)
                database.executemany("INSERT OR REPLACE INTO waiting VALUES (?,?,?,?)", new)
                database.commit()
        except sqlite3.Error:
            self._notices.trouble(
                "outbox file",
                f"{self._path} cannot be written, so results wait in memory only. Check free space.",
            )
            return
        self._stored.difference_update(gone)
        self._stored.update(row[:3] for row in new)
        self._unsaved.clear()
        self._notices.mended("outbox file", f"{self._path} is being written again.")
