"""The handshake of every session: Hello, Challenge, Proof, Attest.

Each side hands out the bytes to sign and takes the signature back, so that the caller can run
private-key operations wherever it likes.
"""

import os
from typing import Annotated, NamedTuple, NoReturn

from cryptography.hazmat.primitives import constant_time
from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey, MLKEM768PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hmac import HMAC
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from msgspec import Meta

from modware.errors import ProtocolError, Refused
from modware.protocol import codec
from modware.protocol.codec import Bytes32, Code, Id, Message, Name, Text
from modware.protocol.crypto import SHA256, Label, PublicKey, sha256
from modware.protocol.frames import PREAMBLE, after_preamble

_TRANSCRIPT = b"modware/1 transcript\0"
_KEYS = b"modware/1 session keys\0"


class Hello(Message, frozen=True):
    name: Name
    fingerprint: Bytes32
    responder: Bytes32
    nonce: Bytes32
    x25519: Bytes32
    mlkem: Annotated[bytes, Meta(min_length=1184, max_length=1184)]
    lane: Id = b""
    """Names one process under `name`; its new session ends its old one. Empty for a probe."""
    token: Id = b""
    public_key: bytes = b""
    holds_roster: bool = False
    """The KeyServer should wait to hear which entries, and then send only the change."""


class Challenge(Message, frozen=True):
    nonce: Bytes32
    x25519: Bytes32
    mlkem: Annotated[bytes, Meta(min_length=1088, max_length=1088)]
    public_key: bytes = b""
    """Only for a box that is joining, which has nothing but the fingerprint."""


class Signed(Message, frozen=True):
    """The body of Proof and of Attest."""

    signature: bytes
    confirmation: Bytes32


class Refusal(Message, frozen=True):
    code: Code
    message: Text
    detail: bytes = b""


def encode_refusal(code: str, message: str, detail: bytes = b"") -> bytes:
    return codec.encode(Refusal(code, message[:500], detail))


def raise_refusal(body: bytes) -> NoReturn:
    refusal = codec.decode(body, Refusal)
    raise Refused(refusal.code, f"refused: {refusal.message}", refusal.detail)


class DirectionKeys(NamedTuple):
    cipher: bytes
    challenge: bytes

    def __repr__(self) -> str:
        return "DirectionKeys(...)"


class SessionKeys(NamedTuple):
    id: bytes
    """The hash of Hello and Challenge, which an observer can compute too."""
    initiator: DirectionKeys
    responder: DirectionKeys


class Ephemeral(NamedTuple):
    """One side's randomness. Only test vectors choose it."""

    nonce: bytes
    x25519: X25519PrivateKey

    @classmethod
    def generate(cls) -> "Ephemeral":
        return cls(os.urandom(32), X25519PrivateKey.generate())

    def exchange(self, share: bytes) -> bytes:
        try:
            return self.x25519.exchange(X25519PublicKey.from_public_bytes(share))
        except ValueError:
            raise ProtocolError("bad_share", "the X25519 share has low order") from None


def _hash(*parts: bytes) -> bytes:
    return sha256(_TRANSCRIPT, *(len(part).to_bytes(4) + part for part in parts))


class Schedule:
    """The transcript and the keys that come from it.

    `binding` is empty for a connection's first handshake, and that handshake's id for a rekey.
    """

    def __init__(self, binding: bytes, hello: bytes, challenge: bytes, secrets: bytes) -> None:
        self.transcript = _hash(binding, hello, challenge)
        material = HKDF(SHA256, 192, self.transcript, _KEYS).derive(secrets)
        keys = [material[at : at + 32] for at in range(0, 192, 32)]
        self.keys = SessionKeys(
            self.transcript, DirectionKeys(*keys[:2]), DirectionKeys(*keys[2:4])
        )
        self._confirm = {Label.PROOF: keys[4], Label.ATTEST: keys[5]}

    def _confirmation(self, label: Label) -> bytes:
        mac = HMAC(self._confirm[label], SHA256)
        mac.update(self.transcript)
        return mac.finalize()

    def emit(self, label: Label, signature: bytes) -> bytes:
        body = codec.encode(Signed(signature, self._confirmation(label)))
        self.transcript = _hash(self.transcript, body)
        return body

    def check(self, label: Label, peer: PublicKey, body: bytes) -> None:
        signed, step = codec.decode(body, Signed), label.name.title()
        if not constant_time.bytes_eq(signed.confirmation, self._confirmation(label)):
            raise ProtocolError("bad_confirmation", f"the key confirmation in {step} is wrong")
        if not peer.verifies(label, self.transcript, signed.signature):
            raise ProtocolError("bad_signature", f"{step} is not signed by the expected key")
        self.transcript = _hash(self.transcript, body)


class Initiator:
    def __init__(
        self,
        name: str,
        own: PublicKey,
        peer: PublicKey | bytes,
        *,
        lane: bytes = b"",
        token: bytes = b"",
        shows_key: bool = False,
        holds_roster: bool = False,
        binding: bytes = b"",
        randomness: tuple[Ephemeral, MLKEM768PrivateKey] | None = None,
    ) -> None:
        """`peer` is only a fingerprint when joining with `token`.

        `shows_key` sends our whole key, so that a responder that does not know it can still answer.
        """
        self.peer = peer
        self._binding = binding
        self._own, self._kem = randomness or (Ephemeral.generate(), MLKEM768PrivateKey.generate())
        self.hello = Hello(
            name,
            own.fingerprint,
            peer if isinstance(peer, bytes) else peer.fingerprint,
            self._own.nonce,
            self._own.x25519.public_key().public_bytes_raw(),
            self._kem.public_key().public_bytes_raw(),
            lane,
            token,
            own.der if token or shows_key else b"",
            holds_roster,
        )
        self.body = PREAMBLE + codec.encode(self.hello)

    def on_challenge(self, body: bytes) -> bytes:
        """Return what to sign under Label.PROOF."""
        challenge = codec.decode(body, Challenge)
        if isinstance(self.peer, bytes):
            if sha256(challenge.public_key) != self.peer:
                raise ProtocolError("wrong_key", "its key does not match the token's fingerprint")
            self.peer = PublicKey(challenge.public_key)
        secrets = self._own.exchange(challenge.x25519) + self._kem.decapsulate(challenge.mlkem)
        self._schedule = Schedule(self._binding, self.body, body, secrets)
        return self._schedule.transcript

    def proof(self, signature: bytes) -> bytes:
        return self._schedule.emit(Label.PROOF, signature)

    def on_attest(self, body: bytes) -> SessionKeys:
        assert isinstance(self.peer, PublicKey)
        self._schedule.check(Label.ATTEST, self.peer, body)
        return self._schedule.keys


class Responder:
    def __init__(self, body: bytes, binding: bytes = b"") -> None:
        self.hello = codec.decode(after_preamble(body), Hello)
        self._body = body
        self._binding = binding

    def challenge(self, own: PublicKey, peer: PublicKey) -> bytes:
        """The caller has looked up both keys by the fingerprints in `hello`."""
        self._peer = peer
        ephemeral = Ephemeral.generate()
        try:
            secret, ciphertext = MLKEM768PublicKey.from_public_bytes(self.hello.mlkem).encapsulate()
        except ValueError:
            raise ProtocolError("bad_share", "the ML-KEM key is invalid") from None
        share = ephemeral.x25519.public_key().public_bytes_raw()
        body = codec.encode(
            Challenge(ephemeral.nonce, share, ciphertext, own.der if self.hello.token else b"")
        )
        secrets = ephemeral.exchange(self.hello.x25519) + secret
        self._schedule = Schedule(self._binding, self._body, body, secrets)
        return body

    def on_proof(self, body: bytes) -> bytes:
        """Return what to sign under Label.ATTEST. Until this passes, the peer is a stranger."""
        self._schedule.check(Label.PROOF, self._peer, body)
        return self._schedule.transcript

    def attest(self, signature: bytes) -> tuple[bytes, SessionKeys]:
        return self._schedule.emit(Label.ATTEST, signature), self._schedule.keys
