"""The certificates of Modbus/TCP Security: our own, those that we trust, and a peer's role."""

import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path

import msgspec
from cryptography import x509
from cryptography.hazmat import asn1

from modware.endpoints.url import EndpointUrl
from modware.errors import SetupError
from modware.runtime import files
from modware.transport.address import Address

_ROLE = x509.ObjectIdentifier("1.3.6.1.4.1.50316.802.1")
_NOTICE = timedelta(days=30)


class TlsSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    cert: Path
    key: Path
    ca: Path
    name: str | None = None
    """Of a device: the host name or IP address that its certificate must have."""


def require_tls_to_fit(url: EndpointUrl, settings: TlsSettings | None) -> None:
    """Raises ValueError with the fix."""
    if url.carrier == "tls" and settings is None:
        raise ValueError(
            'tls:// needs certificates; add tls = { cert = "FILE", key = "FILE", ca = "FILE" }'
        )
    if url.carrier != "tls" and settings:
        raise ValueError(f"{url} would be plain Modbus; begin it with tls://, or remove tls")
    if settings and settings.name is not None:
        Address.parse(f"[{settings.name}]" if ":" in settings.name else settings.name)


class Credentials:
    """The files as they were at one moment. A reload makes new ones."""

    def __init__(self, settings: TlsSettings, accepting: bool) -> None:
        """Raises SetupError."""
        self.settings, self.accepting = settings, accepting
        self._own, self.trusted = _certificates(settings.cert)[0], _certificates(settings.ca)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if accepting else ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.check_hostname = settings.name is not None
        context.verify_mode = ssl.CERT_REQUIRED
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # `ca` may hold a peer's own
        context.options |= ssl.OP_NO_RENEGOTIATION | ssl.OP_NO_TICKET
        if accepting:
            context.num_tickets = 0  # a resumed session would skip the check of the certificate
        try:
            context.load_verify_locations(settings.ca)
            context.load_cert_chain(settings.cert, files.require_small(settings.key), self._locked)
        except ssl.SSLError as error:
            mismatch = "MISMATCH" in str(error.reason) or error.reason == "NO_CERTIFICATE_ASSIGNED"
            cause = f"is not the key of {settings.cert}" if mismatch else "cannot be used"
            raise SetupError(
                "bad_certificate",
                f"{settings.key} {cause} ({words(error)}); give the certificate's key, as PEM",
            ) from None
        except OSError:
            files.read_bytes(settings.key)  # which explains it
            raise
        self.context = context

    def _locked(self) -> bytes:
        fix = "store it without one, readable only by the service's user"
        raise SetupError("bad_certificate", f"{self.settings.key} has a passphrase; {fix}")

    def trusts_all_of(self, earlier: "Credentials | None") -> bool:
        """Whether connections that were made under `earlier` may stay."""
        if earlier is None:
            return False
        same_name = self.settings.name == earlier.settings.name
        return same_name and set(earlier.trusted) <= set(self.trusted)

    def problem(self) -> str:
        """Empty unless peers will refuse our certificate today."""
        own, now = self._own, datetime.now(UTC)
        if now > own.not_valid_after_utc:
            return f"{self._named} expired on {own.not_valid_after_utc:%F}; renew it, and reload"
        if now < own.not_valid_before_utc:
            return (
                f"{self._named} is not valid until {own.not_valid_before_utc:%F}; check the clock"
            )
        return ""

    def warnings(self) -> list[str]:
        now, authority = datetime.now(UTC), f"a certificate in {self.settings.ca}"
        ends = [(authority, each.not_valid_after_utc) for each in self.trusted]
        ends += [] if self.problem() else [(self._named, self._own.not_valid_after_utc)]
        return [
            f"{name} {'expired' if now > end else 'expires'} on {end:%F}; renew it, and reload"
            for name, end in dict.fromkeys(ends)
            if now + _NOTICE > end
        ]

    @property
    def _named(self) -> str:
        return f"the certificate {self.settings.cert}"


def _certificates(path: Path) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(files.read_bytes(path))
    except (ValueError, x509.InvalidVersion):
        fix = "give a PEM file, which begins with -----BEGIN CERTIFICATE-----"
        raise SetupError("bad_certificate", f"{path} holds no certificate; {fix}") from None


def words(error: ssl.SSLError) -> str:
    return str(error.reason or "not PEM").lower().replace("_", " ")


def subject_and_role(der: bytes) -> tuple[str, str | None]:
    """The role is None unless the certificate has exactly one, as a UTF8String."""
    subject = "unreadable"
    try:
        certificate = x509.load_der_x509_certificate(der)
        subject = certificate.subject.rfc4514_string()[:200]
        value = certificate.extensions.get_extension_for_oid(_ROLE).value.public_bytes()
        return subject, asn1.decode_der(str, value)
    except (
        ValueError,
        x509.InvalidVersion,
        x509.ExtensionNotFound,
        x509.DuplicateExtension,
        x509.UnsupportedGeneralNameType,
    ):
        return subject, None
