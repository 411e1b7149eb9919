"""A private key that lives in an HSM or TPM, named by a PKCS#11 URI (RFC 7512)."""

import contextlib
import functools
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

from cryptography.hazmat.primitives.asymmetric import rsa

from modware.errors import ProtocolError, SetupError
from modware.protocol import crypto
from modware.protocol.crypto import SALT, Label, PublicKey
from modware.runtime import files

try:
    import pkcs11
    from pkcs11 import MGF, Attribute, KeyType, Mechanism, ObjectClass
except ImportError:
    raise SetupError(
        "missing_extra", "PKCS#11 support is not installed; install Modware with the extra [pkcs11]"
    ) from None

T = TypeVar("T")

_EXAMPLE = "pkcs11:token=LABEL?module-path=/usr/lib/MODULE.so&pin-source=/etc/modware/pin"
_lock = threading.Lock()  # the library is opened without locking of its own
_sessions: dict[str, Any] = {}


def _attributes(uri: str) -> dict[str, str]:
    path, _, query = uri.removeprefix("pkcs11:").partition("?")
    pairs = (item.partition("=") for item in (*path.split(";"), *query.split("&")) if item)
    found = {name: unquote(value) for name, _, value in pairs}
    if "pin-value" in found:
        raise SetupError(
            "bad_pkcs11_uri",
            "a PIN in the URI would be stored with it; use pin-source=FILE or MODWARE_PKCS11_PIN",
        )
    if not uri.startswith("pkcs11:") or not {"token", "module-path"} <= found.keys():
        raise SetupError(
            "bad_pkcs11_uri", f"the PKCS#11 URI needs a token and a module; write it as {_EXAMPLE}"
        )
    if "pin-source" in found and not _pin_file(found).is_absolute():
        raise SetupError(
            "bad_pkcs11_uri",
            "pin-source is read at every start, from wherever that is; give its absolute path",
        )
    return found


def _pin_file(attributes: dict[str, str]) -> Path:
    return Path(attributes["pin-source"].removeprefix("file://").removeprefix("file:"))


def _pin(attributes: dict[str, str]) -> str:
    if "pin-source" in attributes:
        path = _pin_file(attributes)
        return files.decode_text(files.read_secret(path), str(path)).strip("\n")
    if pin := os.environ.get("MODWARE_PKCS11_PIN"):
        return pin
    raise SetupError(
        "pin_needed",
        "the token needs a PIN; add pin-source=FILE to its URI or set MODWARE_PKCS11_PIN",
    )


_refused_pins: set[tuple[str, str]] = set()


def _open(attributes: dict[str, str]) -> Any:
    """A wrong PIN is tried only once, because a few tries lock a token."""
    label, pin = attributes["token"], _pin(attributes)
    if (label, pin) in _refused_pins:
        raise pkcs11.PinIncorrect
    token = pkcs11.lib(attributes["module-path"]).get_token(token_label=label)
    try:
        return token.open(rw=True, user_pin=pin)
    except pkcs11.UserAlreadyLoggedIn:
        return token.open(rw=True)
    except pkcs11.PinIncorrect:
        _refused_pins.add((label, pin))
        raise


def _in_session(uri: str, operation: Callable[[Any], T]) -> T:
    """A session that fails is opened anew, as after an HSM has restarted or timed it out."""
    attributes = _attributes(uri)
    with _lock:
        if uri in _sessions:
            try:
                return operation(_sessions[uri])
            except pkcs11.PKCS11Error:
                _close(uri)
        try:
            _sessions[uri] = _open(attributes)
            return operation(_sessions[uri])
        except pkcs11.NoSuchKey:
            raise SetupError(
                "key_destroyed",
                f"token {attributes['token']!r} no longer holds this key, as after a rotation; "
                "enroll a proxy again, or on a restored KeyServer put the set-aside key back "
                "and run: keyserver rotate keyserver",
            ) from None
        except pkcs11.PKCS11Error as error:
            _close(uri)
            raise SetupError(
                "pkcs11_failed",
                f"token {attributes['token']!r} in {attributes['module-path']} failed with "
                f"{type(error).__name__}; check the module's path, the token's label and the PIN",
            ) from None


def _close(uri: str) -> None:
    try:
        _sessions.pop(uri).close()
    except (KeyError, pkcs11.PKCS11Error):
        return


def generate_in_token(uri: str) -> bytes:
    """Make a key that cannot be exported, and return its id."""
    key_id = os.urandom(16)
    if uri not in _sessions or not _generate_in_child(uri, key_id):
        _generate(uri, key_id)
    return key_id


def _generate_in_child(uri: str, key_id: bytes) -> bool:
    """Making a key takes seconds, and in this process it would hold up every signature.

    False if that fails, as with a token that serves one process at a time.
    """
    command = [sys.executable, "-P", "-m", __name__, uri, key_id.hex()]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        subprocess.run(command, env=environment, capture_output=True, check=True, timeout=600)
    except (OSError, subprocess.SubprocessError):
        destroy(uri, key_id)  # it may have got half-way
        return False
    return True


def _generate(uri: str, key_id: bytes) -> None:
    _in_session(
        uri,
        lambda session: session.generate_keypair(
            KeyType.RSA,
            crypto.KEY_BITS,
            id=key_id,
            label=f"modware-{key_id[:4].hex()}",
            store=True,
            private_template={Attribute.SENSITIVE: True, Attribute.EXTRACTABLE: False},
        ),
    )


def destroy(uri: str, key_id: bytes) -> None:
    """Another process may be doing the same."""

    def both_halves(session: Any) -> None:
        for half in list(session.get_objects({Attribute.ID: key_id})):
            with contextlib.suppress(pkcs11.ObjectHandleInvalid):
                half.destroy()

    _in_session(uri, both_halves)


@functools.cache
def _scratch_key() -> rsa.RSAPrivateKey:
    """From two known primes, since a small computer cannot find any within a handshake's time.

    It keeps nothing secret: what is encrypted to it never leaves `_decode_oaep`.
    """
    p, q, e = 2**1536 - 3453, 2**1536 - 4977, crypto.EXPONENT
    d = pow(e, -1, (p - 1) * (q - 1))
    public = rsa.RSAPublicNumbers(e, p * q)
    numbers = rsa.RSAPrivateNumbers(p, q, d, d % (p - 1), d % (q - 1), pow(q, -1, p), public)
    return numbers.private_key(unsafe_skip_rsa_key_validation=True)


def _decode_oaep(label: Label, encoded: bytes) -> bytes:
    """`cryptography` only checks OAEP while decrypting, so encrypt to a key of our own first."""
    key = _scratch_key()
    number, modulus = int.from_bytes(encoded), key.public_key().public_numbers().n
    if number >= modulus:
        raise ValueError
    again = pow(number, crypto.EXPONENT, modulus).to_bytes(crypto.SIGNATURE_SIZE)
    return key.decrypt(again, crypto.oaep(label))


class TokenKey:
    def __init__(self, uri: str, key_id: bytes) -> None:
        self._uri, self._id = uri, key_id
        numbers = self._use(
            ObjectClass.PUBLIC_KEY,
            lambda key: rsa.RSAPublicNumbers(
                int.from_bytes(key[Attribute.PUBLIC_EXPONENT]),
                int.from_bytes(key[Attribute.MODULUS]),
            ),
        )
        self.public = PublicKey(crypto.public_der(numbers.public_key()))

    def _use(self, half: ObjectClass, operation: Callable[[Any], T]) -> T:
        return _in_session(self._uri, lambda session: operation(session.get_key(half, id=self._id)))

    def sign(self, label: Label, message: bytes, salt: int = SALT) -> bytes:
        digest = crypto.sha256(label.value, message)
        parameters = (Mechanism.SHA256, MGF.SHA256, salt)
        signature: bytes = self._use(
            ObjectClass.PRIVATE_KEY,
            lambda key: key.sign(
                digest, mechanism=Mechanism.RSA_PKCS_PSS, mechanism_param=parameters
            ),
        )
        return signature

    def unwrap(self, label: Label, wrapped: bytes) -> bytes:
        """Only ever given what the KeyServer signed or stored, so it is no padding oracle."""

        def decrypt(key: Any) -> tuple[bytes, bool]:
            """And whether it is still padded."""
            try:
                parameters = (Mechanism.SHA256, MGF.SHA256, label.value)
                oaep = Mechanism.RSA_PKCS_OAEP
                return key.decrypt(wrapped, mechanism=oaep, mechanism_param=parameters), False
            except (pkcs11.ArgumentsBad, pkcs11.MechanismInvalid, pkcs11.MechanismParamInvalid):
                # SoftHSM and others offer OAEP only with SHA-1 and no label.
                return key.decrypt(wrapped, mechanism=Mechanism.RSA_X_509), True

        try:
            plaintext, padded = self._use(ObjectClass.PRIVATE_KEY, decrypt)
            return _decode_oaep(label, plaintext) if padded else bytes(plaintext)
        except ValueError:
            raise ProtocolError("bad_wrapping", "the secret was not wrapped for us") from None


if __name__ == "__main__":
    _generate(sys.argv[1], bytes.fromhex(sys.argv[2]))
