"""The one RSA suite, and the label of each use of a key."""

from enum import Enum
from typing import Protocol

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from modware.errors import ProtocolError

KEY_BITS = 3072
EXPONENT = 65537
SIGNATURE_SIZE = KEY_BITS // 8
SALT = 32
SHA256 = hashes.SHA256()


class Label(bytes, Enum):
    """Each ends in a zero byte, so that none is a prefix of another."""

    PROOF = b"modware/1 proof\0"
    ATTEST = b"modware/1 attest\0"
    TICKET = b"modware/1 ticket\0"
    VERIFY_HOST = b"modware/1 verify host\0"
    WRITE = b"modware/1 write\0"
    NEW_KEY = b"modware/1 new key\0"
    SUCCESSION = b"modware/1 succession\0"
    CALL = b"modware/1 call\0"
    AUDIT = b"modware/1 audit\0"
    WRAP_FOR_CLIENT = b"modware/1 challenge for client\0"
    WRAP_FOR_SERVER = b"modware/1 challenge for server\0"
    WRAP_FOR_REPLICA = b"modware/1 key for replica\0"


def sha256(*parts: bytes) -> bytes:
    digest = hashes.Hash(SHA256)
    for part in parts:
        digest.update(part)
    return digest.finalize()


def pss(salt: int) -> padding.PSS:
    return padding.PSS(padding.MGF1(SHA256), salt)


def oaep(label: Label) -> padding.OAEP:
    return padding.OAEP(padding.MGF1(SHA256), SHA256, label.value)


def public_der(key: rsa.RSAPublicKey) -> bytes:
    return key.public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )


class PublicKey:
    def __init__(self, der: bytes) -> None:
        try:
            key = serialization.load_der_public_key(der)
        except (ValueError, UnsupportedAlgorithm):
            key = None
        # One encoding per key: a revoked key must not come back under another fingerprint.
        if not (
            isinstance(key, rsa.RSAPublicKey)
            and key.key_size == KEY_BITS
            and key.public_numbers().e == EXPONENT
            and public_der(key) == der
        ):
            raise ProtocolError("bad_key", f"not a DER RSA-{KEY_BITS} key with exponent {EXPONENT}")
        self._key = key
        self.der = der
        self.fingerprint = sha256(der)

    def verifies(self, label: Label, message: bytes, signature: bytes, salt: int = SALT) -> bool:
        try:
            self._key.verify(signature, label.value + message, pss(salt), SHA256)
        except InvalidSignature:
            return False
        return True

    def wrap(self, label: Label, secret: bytes) -> bytes:
        return self._key.encrypt(secret, oaep(label))


class PrivateKey(Protocol):
    """Both operations are slow: call them off the event loop."""

    public: PublicKey

    def sign(self, label: Label, message: bytes, salt: int = SALT) -> bytes: ...

    def unwrap(self, label: Label, wrapped: bytes) -> bytes: ...


class SoftwareKey:
    def __init__(self, key: rsa.RSAPrivateKey) -> None:
        self._key = key
        self.public = PublicKey(public_der(key.public_key()))

    @classmethod
    def generate(cls) -> "SoftwareKey":
        return cls(rsa.generate_private_key(EXPONENT, KEY_BITS))

    @classmethod
    def from_pem(cls, pem: bytes, *, trusted: bool = False) -> "SoftwareKey":
        """`trusted` skips the primality tests, which take seconds on a small box."""
        try:
            key = serialization.load_pem_private_key(
                pem, None, unsafe_skip_rsa_key_validation=trusted
            )
        except (ValueError, TypeError, UnsupportedAlgorithm):
            key = None
        if not isinstance(key, rsa.RSAPrivateKey):
            raise ProtocolError("bad_key", "not an RSA private key in PEM")
        return cls(key)

    def pem(self) -> bytes:
        return self._key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )

    def sign(self, label: Label, message: bytes, salt: int = SALT) -> bytes:
        return self._key.sign(label.value + message, pss(salt), SHA256)

    def unwrap(self, label: Label, wrapped: bytes) -> bytes:
        try:
            return self._key.decrypt(wrapped, oaep(label))
        except ValueError:
            raise ProtocolError("bad_wrapping", "the secret was not wrapped for us") from None
