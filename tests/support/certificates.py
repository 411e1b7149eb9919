"""A small certificate authority for Modbus/TCP Security."""

import ipaddress
import ssl
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support.tools import HOST

ROLE = x509.ObjectIdentifier("1.3.6.1.4.1.50316.802.1")
PEM = serialization.Encoding.PEM


class Authority:
    def __init__(self, directory, name="ca"):
        self._directory, self._key = directory, ec.generate_private_key(ec.SECP256R1())
        self._name = x509.Name.from_rfc4514_string(f"CN={name}")
        self.path = directory / f"{name}.pem"
        authority = x509.BasicConstraints(True, None)
        self.path.write_bytes(self._signed(self._name, self._key, 3650, authority))

    def _signed(self, name, key, days, *extensions):
        now = datetime.now(UTC)
        builder = x509.CertificateBuilder(
            self._name, name, key.public_key(), x509.random_serial_number(),
            now - timedelta(days=100), now + timedelta(days=days),
        )  # fmt: skip
        for extension in extensions:
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        return builder.sign(self._key, hashes.SHA256()).public_bytes(PEM)

    def issue(self, name, role=None, days=365, trusting=None):
        """Returns a `tls` table. `role` is text, or the extension's own bytes."""
        key = ec.generate_private_key(ec.SECP256R1())
        extensions = [x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(HOST))])]
        if isinstance(role, str):
            role = bytes((0x0C, len(role.encode()))) + role.encode()
        extensions += [x509.UnrecognizedExtension(ROLE, role)] if role else []
        cert, key_file = (self._directory / f"{name}.{suffix}" for suffix in ("pem", "key"))
        subject = x509.Name.from_rfc4514_string(f"CN={name}")
        cert.write_bytes(self._signed(subject, key, days, *extensions))
        plain = (serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        key_file.write_bytes(key.private_bytes(PEM, *plain))
        return {"cert": cert, "key": key_file, "ca": (trusting or self).path}


def context(table, accepting=False, version=None):
    """For the equipment's end. Without "cert" it shows none."""
    made = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if accepting else ssl.PROTOCOL_TLS_CLIENT)
    made.check_hostname, made.verify_mode = False, ssl.CERT_REQUIRED
    made.load_verify_locations(table["ca"])
    if "cert" in table:
        made.load_cert_chain(table["cert"], table["key"])
    if version:
        made.minimum_version = made.maximum_version = version
    return made
