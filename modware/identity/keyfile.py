"""The three forms of a private-key file: plain, under a passphrase, or a pointer to a token."""

import base64
import binascii
import os
import re
import subprocess
import sys

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from modware.errors import ProtocolError, SetupError
from modware.protocol.crypto import PrivateKey, SoftwareKey

# The number in each title is the format's version.
_ENCRYPTED = b"MODWARE ENCRYPTED PRIVATE KEY 1"
_IN_TOKEN = b"MODWARE PKCS11 KEY 1"
_TITLE = re.compile(rb"-----BEGIN (MODWARE [A-Z0-9 ]{1,60})-----")


class TokenKeyReference(msgspec.Struct, frozen=True):
    uri: str
    id: bytes


def _armour(title: bytes, body: bytes) -> bytes:
    return b"-----BEGIN %s-----\n%s-----END %s-----\n" % (title, base64.encodebytes(body), title)


def _unarmour(title: bytes, content: bytes) -> bytes | None:
    parts = content.split(b"-----")
    return base64.b64decode(parts[2]) if len(parts) == 5 and parts[1] == b"BEGIN " + title else None


def _cipher(passphrase: bytes, salt: bytes) -> AESGCM:
    """Not PKCS#8 encryption, which `cryptography` stretches too little for a human's passphrase."""
    return AESGCM(Scrypt(salt, 32, n=2**15, r=8, p=3).derive(passphrase))


def store(key: SoftwareKey, passphrase: bytes | None) -> bytes:
    if not passphrase:
        return key.pem()
    salt, nonce = os.urandom(16), os.urandom(12)
    sealed = _cipher(passphrase, salt).encrypt(nonce, key.pem(), _ENCRYPTED)
    return _armour(_ENCRYPTED, salt + nonce + sealed)


def generate(passphrase: bytes | None = None, pkcs11: str | None = None) -> bytes:
    """The content of a new key's file."""
    if pkcs11 is None:
        return store(SoftwareKey.generate(), passphrase)
    from modware.identity.pkcs11 import generate_in_token

    reference = TokenKeyReference(pkcs11, generate_in_token(pkcs11))
    return _armour(_IN_TOKEN, msgspec.json.encode(reference))


_CHECK = """
import sys
from cryptography.hazmat.primitives.serialization import load_pem_private_key
load_pem_private_key(sys.stdin.buffer.read(), None)
"""


def parse_untrusted(pem: bytes) -> SoftwareKey:
    """A peer's key. Blocks.

    `cryptography` holds the GIL while it tests the primes, and on a small computer that would stop
    the event loop for longer than the watchdog allows. So a child process tests them. Unless it
    vouches for the key, they are tested here too.
    """
    command = [sys.executable, "-P", "-c", _CHECK]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        subprocess.run(
            command, input=pem, env=environment, capture_output=True, check=True, timeout=600
        )
    except (OSError, subprocess.SubprocessError):
        return SoftwareKey.from_pem(pem)
    return SoftwareKey.from_pem(pem, trusted=True)


def destroy_in_token(content: bytes) -> None:
    """Does nothing for a key that is not in one."""
    if reference := token_reference(content):
        from modware.identity.pkcs11 import destroy

        destroy(reference.uri, reference.id)


def is_plain(content: bytes) -> bool:
    return not _TITLE.search(content)


def token_reference(content: bytes) -> TokenKeyReference | None:
    body = _unarmour(_IN_TOKEN, content)
    return None if body is None else msgspec.json.decode(body, type=TokenKeyReference)


def parse(content: bytes, passphrase: bytes | None, source: object) -> PrivateKey:
    if (title := _TITLE.search(content)) and title[1] not in (_ENCRYPTED, _IN_TOKEN):
        raise SetupError("newer_format", f"{source} is a {title[1].decode()}; upgrade Modware")
    try:
        if reference := token_reference(content):
            from modware.identity.pkcs11 import TokenKey

            return TokenKey(reference.uri, reference.id)
        if body := _unarmour(_ENCRYPTED, content):
            if not passphrase:
                raise SetupError(
                    "passphrase_needed",
                    f"{source} is encrypted; give --passphrase-file or set KEYSERVER_PASSPHRASE",
                )
            content = _cipher(passphrase, body[:16]).decrypt(body[16:28], body[28:], _ENCRYPTED)
        return SoftwareKey.from_pem(content, trusted=True)
    except InvalidTag:
        raise SetupError(
            "wrong_passphrase", f"the passphrase does not open {source}; check the passphrase"
        ) from None
    except (ProtocolError, binascii.Error, msgspec.MsgspecError, ValueError):
        raise SetupError(
            "damaged_key", f"{source} is not an RSA-3072 private key; restore it, or enroll again"
        ) from None
