"""Serial ports behind which a test plays the board."""

import os
import pty
import select
import time
import tty
from threading import Event, Thread

from fieldmesh_node import message, record


class ScriptedPort:
    """Prints `text` in answer to whatever the host sends."""

    def __init__(self, text=b""):
        self.text, self._stop = text, Event()
        self._master, self._slave = pty.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self.port = os.ttyname(self._slave)
        self._thread = Thread(target=self._serve, daemon=True)

    def answer(self, data):
        return self.text

    def _serve(self):
        while not self._stop.is_set():
            if select.select([self._master], [], [], 0.02)[0]:
                text = self.answer(os.read(self._master, 4096))
                while text and select.select([], [self._master], [], 0.5)[1]:
                    text = text[os.write(self._master, text) :]

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._stop.set()
        self._thread.join()
        os.close(self._master)
        os.close(self._slave)


class ScriptedNode(ScriptedPort):
    """A node that has logged `readings`, by epoch, and is in the epoch after them.

    It began epoch `since` `since_s` ago. `text` is printed once, before its next reply.
    """

    def __init__(self, design, node, readings, since=0, since_s=0, mac=None, extra=()):
        super().__init__()
        zeros = [0] * (design.blueprint.result_size - 1)
        records = [
            record.encode(kind, 0, node, epoch, 0, 0, values)[0]
            for epoch, value in readings.items()
            for kind, values in ((record.READING, [value]), (record.RESULT, [value, *zeros]))
        ]
        self._log = "".join(record.to_line(design.id, data) + "\n" for data in [*records, *extra])
        epoch = max(since, max(readings, default=-1) + 1)
        about = [
            mac or f"24000000000{node}",
            "Generic with ESP32",
            "1.29.0",
            design.id,
            design.network.ids[node],
        ]
        self._status = [*about, epoch, 0, epoch + 1, since]
        self._began = time.monotonic() - since_s

    def answer(self, data):
        text, self.text = self.text, b""
        for line in data.split(b"\n"):
            if command := message.from_line(message.COMMAND, line):
                number, name, *arguments = command
                values = {
                    "status": [*self._status, int(time.monotonic() - self._began), 1],
                    "collect": [0, 1],
                }
                if name == "log":
                    values[name] = [0, arguments[1], self._log[arguments[1] :][:384]]
                error = None if name in values else "no such command"
                text += message.to_line(message.REPLY, [number, error, values.get(name)])
        return text
