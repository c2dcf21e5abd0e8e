"""A new release is on trial until it has heard a neighbour and come through an epoch.

The launcher starts `trial-N` in place of `current` and counts N down, so a release that keeps restarting runs
out of tries. One that raises has none left. Passing renames its file to `current`.
"""

import json

from fieldmesh_node import ticks

TRIES = 3
UNDONE = "undone"  # the file that says why the latest trial failed. The launcher may give a better reason.
_SPARE_MS = 20_000

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from fieldmesh_node.update.files import Files


def put_on_trial(files: "Files", release: "dict[str, Any]") -> None:
    files.write(UNDONE, b"it restarted %d times" % TRIES)
    files.replace("trial-%d" % TRIES, json.dumps(release).encode())


class Trial:
    def __init__(self, site: "Any", files: "Files", now: int) -> None:
        self._site, self._files = site, files
        node, config = site.node, site.node.config
        self._heard = not config.neighbours
        self._resume, self._first = node.resume, -1
        # Time for the others to end an epoch, restart, listen for a network and start one.
        patience_ms = _SPARE_MS + 2 * (config.listen_us // 1000 + config.rounds * (config.round_us // 1000))
        self._until = ticks.add(now, patience_ms)
        if hasattr(node, "watch"):
            node.watch.listen_ms = 0  # an update keeps the others awake, so they need not be waited for
        if failure := site.failure():
            raise RuntimeError(failure)

    def has_passed(self, now: int) -> bool:
        """Raises if it has failed. An epoch that is far off is not waited for, as that would cost battery."""
        node = self._site.node
        self._heard = self._heard or not node.neighbours.none_heard()
        if self._first < 0 and node.resume != self._resume:
            self._first = node.epoch
        late = ticks.diff(now, self._until) > 0
        if late and not self._heard:
            raise RuntimeError("it heard no neighbour")
        return self._heard and (node.is_past(self._first) if self._first >= 0 else late)

    def keep(self) -> None:
        release = self._site.release
        self._files.rename(release["trial"], "current")
        del release["trial"]
        if UNDONE in self._files.names():
            self._files.remove(UNDONE)
