"""The carrier for Modbus/TCP Security: TLS over TCP, with a certificate at both ends.

It drives `ssl` through memory, since the event loops' own TLS drops the fatal alert that the
standard requires for a missing certificate. That also lets a listener refuse an address before any
handshake.
"""

import asyncio
import contextlib
import ssl
from typing import Any

from modware.endpoints import tcp
from modware.endpoints.carrier import Endpoint, Factory, Listening
from modware.endpoints.certificates import words
from modware.endpoints.url import PLAIN_PORT, TLS_PORT
from modware.errors import LinkError
from modware.modbus.recognition import framing_of
from modware.protocol import limits
from modware.transport.address import Address

_RECORD = 16384
_EXPIRED, _NOT_YET_VALID, _WRONG_NAMES = 10, 9, (62, 64)  # OpenSSL's X509_V_ERR codes


def require_support() -> None:
    """TLS needs no extra."""


class _Layer(asyncio.Protocol, asyncio.Transport):
    """A protocol to the TCP connection, and a transport to the protocol inside."""

    def __init__(self, inner: asyncio.Protocol, endpoint: Endpoint) -> None:
        asyncio.Transport.__init__(self)
        assert endpoint.credentials
        self._inner, self._url, self._credentials = inner, endpoint.url, endpoint.credentials
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = self._credentials.context.wrap_bio(
            self._incoming,
            self._outgoing,
            self._credentials.accepting,
            self._credentials.settings.name,
        )
        self.settled = asyncio.Event()
        """The handshake has succeeded or failed."""
        self.error: LinkError | None = None
        self.secured = self._ended = False
        self._first = b""

    def connection_made(self, transport: Any) -> None:
        self._raw: asyncio.Transport = transport
        self._inner.connection_made(self)
        self.data_received(b"")

    def data_received(self, data: bytes) -> None:
        if self._raw.is_closing():
            return
        self._first = self._first or bytes(data)
        self._incoming.write(data)
        plain, ended = b"", False
        try:
            if not self.secured:
                self._tls.do_handshake()
                self.secured = True
                self.settled.set()
            while piece := self._tls.read(_RECORD):
                plain += piece
            ended = True
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            ended = True
        except ssl.SSLError as error:
            self.error = self._explain(error)
        self._flush()
        if plain:
            self._inner.data_received(plain)
        if self.error or (ended and not self.eof_received()):
            self._raw.close()

    def _explain(self, error: ssl.SSLError) -> LinkError:
        settings, reason = self._credentials.settings, str(error.reason)
        if isinstance(error, ssl.SSLCertVerificationError):
            if error.verify_code in (_EXPIRED, _NOT_YET_VALID):
                code, fix = "certificate_expired", "renew it or its CA's, or check the clocks"
            elif error.verify_code in _WRONG_NAMES:
                code, fix = "certificate_untrusted", "correct name in tls"
            else:
                code, fix = "certificate_untrusted", f"add its CA to {settings.ca}, and reload"
            return LinkError(code, f"its certificate is refused: {error.verify_message}; {fix}")
        if reason == "PEER_DID_NOT_RETURN_A_CERTIFICATE":
            return LinkError("certificate_missing", "it showed no certificate; give it one")
        if "ALERT" in reason and ("CERTIFICATE" in reason or "UNKNOWN_CA" in reason):
            cause = self._credentials.problem() or f"make it trust the CA of {settings.cert}"
            return LinkError(
                "certificate_refused", f"it refuses our certificate ({words(error)}); {cause}"
            )
        spoken = None if self.secured else framing_of(self._first)
        if spoken and (right := self._url.spoken_as(spoken)):
            return LinkError("wrong_framing", f"it speaks Modbus without TLS; use {right}")
        fix = "it needs TLS 1.2 or later, with an ECDHE or DHE cipher suite"
        return LinkError("tls_failed", f"TLS failed: {words(error)}; {fix}")

    def _flush(self) -> None:
        if (data := self._outgoing.read()) and not self._raw.is_closing():
            self._raw.write(data)

    def eof_received(self) -> bool:
        if self._ended:
            return True
        self._ended = True
        return self.secured and bool(self._inner.eof_received())

    def connection_lost(self, exc: Exception | None) -> None:
        self.settled.set()
        self._inner.connection_lost(self.error or exc)

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()

    def write(self, data: Any) -> None:
        assert self.secured
        with contextlib.suppress(ssl.SSLError):  # only when the connection is ending anyway
            self._tls.write(data)
        self._flush()

    def close(self) -> None:
        if self.secured:
            with contextlib.suppress(ssl.SSLError):  # it would wait for the peer's own goodbye
                self._tls.unwrap()
            self._flush()
        self._raw.close()

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        if name == "peer_certificate":
            return self._tls.getpeercert(binary_form=True) if self.secured else default
        return self._raw.get_extra_info(name, default)

    def abort(self) -> None:
        self._raw.abort()

    def is_closing(self) -> bool:
        return self._raw.is_closing()

    def pause_reading(self) -> None:
        self._raw.pause_reading()

    def resume_reading(self) -> None:
        self._raw.resume_reading()

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        self._raw.set_write_buffer_limits(high, low)


async def connect(protocol: asyncio.Protocol, to: Endpoint, timeout: float) -> None:
    layer, address = _Layer(protocol, to), to.url.address
    assert address
    await tcp.connect(layer, to, timeout)
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(limits.SIGNING_TIMEOUT):
            await layer.settled.wait()
    if not layer.secured:
        layer.abort()
        plain = Address(address.host, PLAIN_PORT if address.port == TLS_PORT else address.port)
        why = (
            layer.error or f"it does not answer TLS; if it has only plain Modbus, use tcp://{plain}"
        )
        raise LinkError("unreachable", f"cannot connect to {address}: {why}")


async def listen(factory: Factory, at: Endpoint) -> Listening:
    return await tcp.listen(lambda: _Layer(factory(), at), at)
