"""Serves the live page. It answers GET and HEAD for two addresses, and changes nothing."""

import ipaddress
import socket
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from threading import Thread
from typing import Any
from urllib.parse import parse_qs, urlsplit

from fieldmesh.errors import ArgumentError, FieldmeshError
from fieldmesh.live.view import SPANS, Snapshot, View

USUAL_PORT = 8470
_LOOPBACK = "127.0.0.1"


@cache
def _plotly() -> bytes:
    from plotly.offline import get_plotlyjs

    return str(get_plotlyjs()).encode()


class _Server(ThreadingHTTPServer):
    def __init__(self, host: str, port: int, snapshot: Callable[[], Snapshot], names: Iterable[str]) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)
        self.snapshot, self.view = snapshot, View()
        self.is_private = ipaddress.ip_address(str(self.server_address[0])).is_loopback
        own = [] if self.is_private else [socket.gethostname(), f"{socket.gethostname()}.local"]
        self._names = {name.lower() for name in ("localhost", host, *own, *names)}

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # without looking its own name up, which stalls on a site with no network

    def is_called(self, header: str) -> bool:
        """A foreign page could have a name of its own resolve to this computer, and so read ours."""
        with suppress(ValueError):
            name = urlsplit(f"//{header}").hostname or ""
            return name in self._names or ipaddress.ip_address(name).is_loopback or not self.is_private
        return False


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 30

    def handle(self) -> None:
        with suppress(ConnectionError):  # a browser that has gone elsewhere
            super().handle()

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        span = parse_qs(query).get("span", ["recent"])[0]
        if not self.server.is_called(self.headers.get("Host", "")):
            self._send(
                b"This page has another name. Allow this one with --http-name.\n", HTTPStatus.FORBIDDEN
            )
        elif path == "/plotly.js":
            self._send(_plotly(), kind="text/javascript")
        elif path == "/" and span in SPANS:
            page = self.server.view.page(self.server.snapshot(), span)
            self._send(page.html().encode(errors="replace"), kind="text/html")
        else:
            self._send(b"There is no such page.\n", HTTPStatus.NOT_FOUND)

    do_HEAD = do_GET

    def _send(self, body: bytes, status: HTTPStatus = HTTPStatus.OK, kind: str = "text/plain") -> None:
        tag = f'"{zlib.crc32(body):08x}"'
        unchanged = status == HTTPStatus.OK and self.headers.get("If-None-Match") == tag
        self.send_response(HTTPStatus.NOT_MODIFIED if unchanged else status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", tag)
        self.send_header("Cache-Control", "no-cache")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command == "GET" and not unchanged:
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """The log is for what befalls the network."""


def http_address(text: str) -> tuple[str, int]:
    """From PORT or HOST:PORT."""
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65536):
        raise ArgumentError(f"--http {text}: give a port, such as {USUAL_PORT}, or HOST:PORT.")
    return host.strip("[]") or _LOOPBACK, int(port)


@contextmanager
def serving(
    snapshot: Callable[[], Snapshot], address: tuple[str, int] | None = None, names: Iterable[str] = ()
) -> Iterator[str]:
    """Gives the page's URL. With no address it is on loopback, at the usual port or else a free one."""
    host, port = address or (_LOOPBACK, USUAL_PORT)
    try:
        server = _Server(host, port, snapshot, names)
    except (OSError, UnicodeError) as error:
        if address:
            cause = getattr(error, "strerror", error)
            raise FieldmeshError(
                f"The page cannot be served at {host}:{port} ({cause}). Choose another --http."
            ) from error
        server = _Server(host, 0, snapshot, names)
    Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
    try:
        shown = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        yield f"http://{shown}:{server.server_address[1]}/"
    finally:
        server.shutdown()
        server.server_close()
