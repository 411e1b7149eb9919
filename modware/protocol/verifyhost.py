"""VerifyHost: the ticket, and the checks that each party makes of it."""

import os
import re
from collections.abc import Container

from cryptography.hazmat.primitives import constant_time

from modware.errors import ProtocolError, SetupError
from modware.protocol import codec
from modware.protocol.codec import Message, Name, Text
from modware.protocol.control import Roster, TicketRequest
from modware.protocol.crypto import SALT, Label, PrivateKey, PublicKey, sha256
from modware.protocol.frames import after_preamble


class MacRequest(Message, frozen=True):
    name: Text = ""
    """The client's, if its link is slow, so that the server allows it the time."""
    probe: bool = False
    """It only measures the round trip. A KeyServer answers it too, and nobody logs it."""


def decode_request(body: bytes) -> MacRequest:
    return codec.decode(rest, MacRequest) if (rest := after_preamble(body)) else MacRequest()


class MacReply(Message, frozen=True):
    mac: Text


class Ticket(Message, frozen=True):
    client: Name
    server: Name
    client_key: bytes
    server_key: bytes
    ip: Text
    mac: Text
    for_client: bytes
    for_server: bytes
    expected: bytes = b""
    """The hash of the expected signature. The signature itself would show an impostor the answer,
    since the ticket goes to the server in the clear."""

    @property
    def salt(self) -> int:
        return 0 if self.expected else SALT

    def statement(self, challenge: bytes) -> bytes:
        return _statement(challenge, self.client_key, self.server_key)


class SignedTicket(Message, frozen=True):
    ticket: bytes
    signature: bytes


class TicketSignature(Message, frozen=True):
    signature: bytes


def _statement(challenge: bytes, client_key: bytes, server_key: bytes) -> bytes:
    return challenge + sha256(client_key) + sha256(server_key)


def parse_mac(text: str) -> str:
    """Colon, dash and dotted spellings, as lower case with colons."""
    pair, quad = "[0-9a-f]{2}", "[0-9a-f]{4}"
    spelling = text.strip().lower()
    if not re.fullmatch(rf"{pair}([:-]?{pair}){{5}}|{quad}([.-]{quad}){{2}}", spelling):
        raise SetupError("bad_mac", f"{text!r} is not a MAC address; write it as 00:1b:44:11:3a:b7")
    return bytes.fromhex(re.sub("[:.-]", "", spelling)).hex(":")


def issue(
    keyserver: PrivateKey,
    client: str,
    client_key: PublicKey,
    request: TicketRequest,
    server_key: PublicKey,
    escrowed: PrivateKey | None,
) -> bytes:
    challenge, expected = os.urandom(32), b""
    if escrowed:
        statement = _statement(challenge, client_key.der, server_key.der)
        expected = sha256(escrowed.sign(Label.VERIFY_HOST, statement, 0))
    ticket = Ticket(
        client,
        request.server,
        client_key.der,
        server_key.der,
        request.ip,
        request.mac,
        client_key.wrap(Label.WRAP_FOR_CLIENT, challenge),
        server_key.wrap(Label.WRAP_FOR_SERVER, challenge),
        expected,
    )
    body = codec.encode(ticket)
    return codec.encode(SignedTicket(body, keyserver.sign(Label.TICKET, body)))


def _open(body: bytes, keyserver: PublicKey) -> Ticket:
    signed = codec.decode(body, SignedTicket)
    if not keyserver.verifies(Label.TICKET, signed.ticket, signed.signature):
        raise ProtocolError("forged_ticket", "the ticket is not signed by our KeyServer")
    return codec.decode(signed.ticket, Ticket)


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise ProtocolError("misdirected_ticket", f"the ticket names {what}")


def client_accepts(
    body: bytes, keyserver: PublicKey, name: str, own: Container[bytes], asked: TicketRequest
) -> Ticket:
    """`own` holds the fingerprints of our keys."""
    ticket = _open(body, keyserver)
    _require(ticket.client == name, "another client")
    _require(sha256(ticket.client_key) in own, "another key for this client")
    _require(ticket.server == asked.server, "another server")
    _require(sha256(ticket.server_key) == asked.fingerprint, "another key for that server")
    _require((ticket.ip, ticket.mac) == (asked.ip, asked.mac), "another IP or MAC address")
    return ticket


def server_accepts(
    body: bytes, keyserver: PublicKey, name: str, own: Container[bytes], roster: Roster
) -> Ticket:
    ticket = _open(body, keyserver)
    _require(ticket.server == name, "another server")
    _require(sha256(ticket.server_key) in own, "another key for this server")
    client = roster.clients.get(ticket.client)
    _require(
        client is not None and ticket.client_key in client.keys,
        "a client that is not on this server's roster",
    )
    return ticket


def answer(ticket: Ticket, key: PrivateKey) -> bytes:
    challenge = key.unwrap(Label.WRAP_FOR_SERVER, ticket.for_server)
    signature = key.sign(Label.VERIFY_HOST, ticket.statement(challenge), ticket.salt)
    return codec.encode(TicketSignature(signature))


def check_answer(ticket: Ticket, key: PrivateKey, body: bytes) -> PublicKey:
    """The server's key, now verified."""
    signature = codec.decode(body, TicketSignature).signature
    challenge = key.unwrap(Label.WRAP_FOR_CLIENT, ticket.for_client)
    server = PublicKey(ticket.server_key)
    if not server.verifies(Label.VERIFY_HOST, ticket.statement(challenge), signature, ticket.salt):
        raise ProtocolError("bad_signature", "the challenge is not signed by the enrolled key")
    if ticket.expected and not constant_time.bytes_eq(sha256(signature), ticket.expected):
        raise ProtocolError("unexpected_signature", "the signature is not the expected one")
    return server
