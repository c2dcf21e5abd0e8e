"""Lets `fieldmesh update` speak to the cabled node while a gateway holds the port.

The gateway listens on loopback. It serves only whoever knows the secret in its bulletin, which no other user
can read, and passes on only the node's command `update`. A request and its answer are a line of JSON each:

    [SECRET, ARGUMENT, ...]        ["", VALUE], or ["refused" or "away", MESSAGE]
"""

import json
import secrets
import socket
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from socketserver import StreamRequestHandler, ThreadingTCPServer
from threading import Lock, Thread
from typing import Any

from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet.link import BoardError, NoAnswer
from fieldmesh.fleet.remote import Refused, Remote
from fieldmesh.fleet.update.line import COMMAND_S, InRealTime
from fieldmesh.live.bulletin import read_bulletin

_LOOPBACK = "127.0.0.1"
_LONGEST_LINE = 4096
_PATIENCE_S = 30.0
_NAME = "fieldmesh serve"


class Hatch(ThreadingTCPServer):
    """`remotes` gives the nodes that are on a cable just now."""

    daemon_threads = True

    def __init__(self, remotes: Callable[[], Mapping[str, Remote]]) -> None:
        super().__init__((_LOOPBACK, 0), _Handler)
        self.port, self.secret = self.server_address[1], secrets.token_hex(16)
        self.remotes, self.in_use = remotes, Lock()
        Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()


class _Handler(StreamRequestHandler):
    server: Hatch
    timeout = _PATIENCE_S
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with suppress(OSError):
            if (arguments := self._request()) is None:
                return
            if not self.server.in_use.acquire(timeout=COMMAND_S + 1):
                self._answer("refused", "another `fieldmesh update` is running. Wait for it to end.")
                return
            try:
                self._node = ""
                while arguments is not None:
                    self._pass_on(arguments)
                    arguments = self._request()
            finally:
                self.server.in_use.release()

    def _request(self) -> list[Any] | None:
        with suppress(ValueError, TypeError, RecursionError):
            secret, *arguments = json.loads(self.rfile.readline(_LONGEST_LINE))
            if secrets.compare_digest(secret, self.server.secret):
                return list(arguments)
        return None

    def _pass_on(self, arguments: list[Any]) -> None:
        remotes = self.server.remotes()
        if self._node not in remotes:  # with several cables, it keeps to one
            self._node = min(remotes, default="")
        if not remotes:
            self._answer("away", "it has no board on its cable. See its log.")
            return
        remote = remotes[self._node]
        try:
            self._answer("", remote.command("update", *arguments, timeout_s=COMMAND_S))
        except FieldmeshError as error:
            text = str(error).removeprefix(f"{remote.link.port}: ")
            self._answer("refused" if isinstance(error, Refused) else "away", text)

    def _answer(self, fault: str, value: object) -> None:
        self.wfile.write(json.dumps([fault, value]).encode() + b"\n")


class GatewayLine(InRealTime):
    """Through the gateway that writes to `folder`, which may restart meanwhile."""

    port = _NAME

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._connect()

    def _connect(self) -> None:
        hatch = read_bulletin(self._folder).hatch
        if not hatch:
            raise FieldmeshError(f"`{_NAME}` writes to {self._folder}, but from no cable. Stop it first.")
        port, self._secret = hatch
        try:
            with socket.create_connection((_LOOPBACK, int(port)), _PATIENCE_S) as connection:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._stream = connection.makefile("rwb")
        except OSError as error:
            raise NoAnswer(_NAME, "it does not answer. See its log, and try again.") from error

    def command(self, *arguments: object) -> Any:
        try:
            if self._stream.closed:
                self._connect()
            self._stream.write(json.dumps([self._secret, *arguments]).encode() + b"\n")
            self._stream.flush()
            fault, value = json.loads(self._stream.readline(_LONGEST_LINE))
        except (OSError, ValueError, FieldmeshError) as error:
            self.close()
            raise NoAnswer(_NAME, "it has stopped. Start it again, or give --port.") from error
        if fault:
            raise (Refused if fault == "refused" else BoardError)(_NAME, value)
        return value

    def close(self) -> None:
        with suppress(OSError):
            self._stream.close()
