"""A broker's address and login. No message repeats the address as given, since it may hold a password."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from fieldmesh.errors import ArgumentError

PASSWORD_VARIABLE = "FIELDMESH_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_FORM = (
    "--mqtt needs an address such as mqtt://HOST:PORT, or mqtts://USER@HOST:PORT for TLS and a user. "
    f"Put the password in {PASSWORD_VARIABLE}."
)


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def broker_at(url: str, authority: Path | None = None) -> Broker:
    """`authority` is the certificate that signed the broker's, if the system does not know it."""
    try:
        parts = urlsplit(url)
        port = _PORTS[parts.scheme] if parts.port is None else parts.port
        (parts.hostname or "").encode("idna")
    except (ValueError, KeyError):
        raise ArgumentError(_FORM) from None
    if (
        parts.scheme not in _PORTS
        or not (parts.hostname and port)
        or parts.path.strip("/")
        or parts.query
        or parts.fragment
    ):
        raise ArgumentError(_FORM)
    password = unquote(parts.password) if parts.password else os.environ.get(PASSWORD_VARIABLE) or None
    if password and not parts.username:
        raise ArgumentError("The broker's password needs a user. Name one in --mqtt, as in mqtt://USER@HOST.")
    if authority and parts.scheme != "mqtts":
        raise ArgumentError("--mqtt-ca is for TLS. Begin the address with mqtts://, or leave it out.")
    try:
        tls = ssl.create_default_context(cafile=authority) if parts.scheme == "mqtts" else None
    except OSError as error:
        cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise ArgumentError(f"{authority}: {cause}. Give --mqtt-ca a certificate in PEM form.") from None
    return Broker(parts.hostname, port, unquote(parts.username or "") or None, password, tls)
