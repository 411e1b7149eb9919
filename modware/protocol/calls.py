"""How a server that dials out shows who is calling.

This only admits the connection. The client then verifies the host and runs the handshake on it as
usual. Without it, an impostor could make the client sign, and could take the real server's turn.
"""

import os
from collections.abc import Container

from modware.errors import ProtocolError, Refused
from modware.protocol import codec
from modware.protocol.codec import Bytes32, Message, Name
from modware.protocol.crypto import Label, PrivateKey, PublicKey, sha256
from modware.protocol.frames import PREAMBLE, after_preamble


class Call(Message, frozen=True):
    server: Name
    client: Name
    extra: bool = False
    """The client asked for it. Otherwise the server has no session with this client."""


class CallChallenge(Message, frozen=True):
    nonce: Bytes32


class CallProof(Message, frozen=True):
    public_key: bytes
    signature: bytes


def encode(call: Call) -> bytes:
    return PREAMBLE + codec.encode(call)


def decode(body: bytes) -> Call:
    return codec.decode(after_preamble(body), Call)


def challenge() -> bytes:
    return codec.encode(CallChallenge(os.urandom(32)))


def _statement(call: bytes, challenged: bytes) -> bytes:
    return codec.decode(challenged, CallChallenge).nonce + call


def prove(call: bytes, challenged: bytes, key: PrivateKey) -> bytes:
    signature = key.sign(Label.CALL, _statement(call, challenged))
    return codec.encode(CallProof(key.public.der, signature))


def check(call: bytes, challenged: bytes, body: bytes, fingerprints: Container[bytes]) -> None:
    proof = codec.decode(body, CallProof)
    if sha256(proof.public_key) not in fingerprints:
        raise Refused("unknown_key", "this key is not on the client's roster for that server")
    statement = _statement(call, challenged)
    if not PublicKey(proof.public_key).verifies(Label.CALL, statement, proof.signature):
        raise ProtocolError("bad_signature", "a call is not signed by the server's key")
