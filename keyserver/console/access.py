"""Who may see the console: its Host check, its password and its certificate."""

import base64
import hmac
import ssl
from collections.abc import Iterable
from pathlib import Path
from time import monotonic

from aiohttp import web

from modware.errors import SetupError
from modware.protocol import limits
from modware.protocol.crypto import sha256
from modware.protocol.rate import RateLimit
from modware.runtime import files
from modware.runtime.events import Events
from modware.transport import sockets
from modware.transport.address import Address, ip_of

SHORTEST_PASSWORD = 12


def tls_context(cert: Path, key: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(files.require_small(cert), files.require_small(key), password=b"")
    except ssl.SSLError:
        raise SetupError(
            "bad_certificate",
            f"{cert} and {key} are not a certificate and its key; give PEM files, with no "
            "passphrase on the key",
        ) from None
    return context


def _spelling(host: str) -> str:
    return str(ip_of(host) or host.lower().rstrip("."))


class Access:
    def __init__(self, hosts: Iterable[str], password: bytes | None, events: Events) -> None:
        if password is not None and len(password) < SHORTEST_PASSWORD:
            raise SetupError(
                "weak_password",
                f"the password is too short; use {SHORTEST_PASSWORD} characters or more",
            )
        self._hosts = {"localhost", *map(_spelling, hosts)}
        self._digest, self._events = password and sha256(password), events
        self._guesses = RateLimit(limits.CONSOLE_GUESSES)

    def check(self, request: web.Request) -> None:
        """Raises the answer for a request that gets no page."""
        self._check_host(request)
        if self._digest:
            self._check_password(request, self._digest)

    def _check_host(self, request: web.Request) -> None:
        """Otherwise any web site could point a name of its own here, and read the pages."""
        try:
            host = _spelling(Address.parse(request.headers.get("Host", "")).host)
        except ValueError:
            host = ""
        reached = request.transport and sockets.endpoint(request.transport, "sockname").host
        if host not in self._hosts and host != _spelling(reached or "localhost"):
            self._events.note("wrong_host", "", "refused a request for another name", host=host)
            raise web.HTTPForbidden(
                text="This is not a name of the console. If it should be, give it with --host.\n"
            )

    def _check_password(self, request: web.Request, digest: bytes) -> None:
        scheme, _, encoded = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "basic":
            if not self._guesses.allow(request.remote, monotonic()):
                raise web.HTTPTooManyRequests(text="Too many wrong passwords. Wait a minute.\n")
            try:
                given = base64.b64decode(encoded).partition(b":")[2]
            except ValueError:
                given = b""
            if hmac.compare_digest(sha256(given), digest):
                return self._guesses.refund(request.remote)
            self._events.note("wrong_password", "", "refused a wrong password", peer=request.remote)
        raise web.HTTPUnauthorized(
            headers={"WWW-Authenticate": 'Basic realm="Modware console", charset="UTF-8"'},
            text="Give any name, and the console's password.\n",
        )
