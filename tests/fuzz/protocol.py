"""What a peer sends on a Modware link. All keys are fixed, so that a finding can be replayed."""

import asyncio
import base64
import functools
from unittest import mock

import msgspec
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from modware.errors import ProtocolError, Refused
from modware.modbus import dialects
from modware.modbus import pdu as modbus
from modware.protocol import (
    calls,
    codec,
    control,
    expiry,
    frames,
    requests,
    rosters,
    rules,
    succession,
    token,
    verifyhost,
)
from modware.protocol import handshake as shake
from modware.protocol.crypto import EXPONENT, KEY_BITS, PublicKey, public_der, sha256
from modware.protocol.frames import Kind
from modware.protocol.records import MAX_PLAINTEXT
from modware.protocol.rules import Expiry, Rule
from modware.protocol.session import DATA, Session
from modware.protocol.times import LinkTimes, larger
from modware.transport.connection import Connection
from modware.transport.handler import Handler
from tests.fuzz import Target, join, split
from tests.fuzz.modbus import EXCHANGES
from tests.robustness.rig import KEYS, Wire

SIGNATURE = bytes(384)


class Credulous(PublicKey):
    """Takes any signature, as if the fuzzer held the private key. It unwraps and signs, too."""

    def verifies(self, *_):
        return True

    def wrap(self, *_):
        return SIGNATURE

    sign = unwrap = wrap


def credulity(module):
    return mock.patch.object(module, "PublicKey", Credulous)


CLIENT, SERVER, KEYSERVER = (
    Credulous(public_der(rsa.RSAPublicNumbers(EXPONENT, 2 ** (KEY_BITS - 1) + odd).public_key()))
    for odd in (1, 3, 5)
)
RULES = (
    Rule("read"),
    Rule("write", ("pump",), ((1, 5),), ((5, 23),), ((0, 99),), signed=True),
    Rule("all", addresses=((7, 7),)),
    Rule("stream", streams=("rtu",)).ending(1.8e9, 7200.0),
)
ROSTER = control.Roster(
    (SERVER.fingerprint,),
    ("192.0.2.1:5020",),
    {"hmi": control.RosterClient((CLIENT.der,), RULES, "192.0.2.9:5022", LinkTimes(60.0))},
    {"plc1": control.RosterServer((SERVER.fingerprint,), "[2001:db8::7]:5020", ("plc:5020",))},
    times=LinkTimes(600.0, 30.0),
)
ASKED = control.TicketRequest(1, "plc1", SERVER.fingerprint, "192.0.2.7", "00:1b:44:11:3a:b7")


def parse_frames(data):
    while found := frames.next_frame(data):
        kind, body, rest = found
        assert frames.frame(kind, body) + rest == data
        if kind in (Kind.HELLO, Kind.MAC_REQUEST, Kind.CALL):
            frames.after_preamble(body)
        data = rest


def frame_seeds():
    yield frames.frame(Kind.MAC_REQUEST, frames.PREAMBLE) + frames.frame(Kind.TICKET, b"\x80")
    yield frames.frame(Kind.HELLO, initiator().body)


def initiator(joining=False):
    ephemeral = shake.Ephemeral(bytes(32), X25519PrivateKey.from_private_bytes(bytes(32)))
    randomness = (ephemeral, MLKEM768PrivateKey.from_seed_bytes(bytes(64)))
    peer, token_id = (SERVER.fingerprint, b"12345678") if joining else (SERVER, b"")
    return shake.Initiator("hmi", CLIENT, peer, lane=b"l", token=token_id, randomness=randomness)


def parse_hello(data):
    responder = shake.Responder(data)
    peer = PublicKey(responder.hello.public_key) if responder.hello.token else CLIENT
    return responder.challenge(SERVER, peer)


def parse_challenge(data):
    initiator(joining=data[:1] == b"j").on_challenge(data[1:])


def challenge_seeds():
    yield b"-" + parse_hello(initiator().body)
    yield b"j" + parse_hello(initiator(joining=True).body)


@functools.cache
def challenged():
    near = initiator()
    near.on_challenge(parse_hello(near.body))
    return near


def parse_answer(data):
    """Proof and Attest have one form. A refusal may carry a succession of KeyServer keys."""
    kind, body = data[:1], data[1:]
    if kind == b"a":
        codec.decode(body, shake.Signed)
        try:
            challenged().on_attest(body)
        except ProtocolError:
            return
        raise AssertionError("a forged Attest was accepted")
    if kind == b"m":
        codec.decode(body, verifyhost.MacReply)
    elif kind == b"s":
        with credulity(succession):
            succession.follow(body, KEYSERVER.fingerprint)
    else:
        try:
            shake.raise_refusal(body)
        except Refused as refusal:
            assert refusal.code.isidentifier()


def answer_seeds():
    yield b"a" + codec.encode(shake.Signed(SIGNATURE, bytes(32)))
    yield b"m" + codec.encode(verifyhost.MacReply(ASKED.mac))
    steps = [succession.Step(each.der, SIGNATURE) for each in (KEYSERVER, SERVER)]
    yield b"s" + succession.after(steps, KEYSERVER.fingerprint)
    yield b"r" + shake.encode_refusal("key_changed", "it has changed", b"detail")


def parse_ticket(data):
    """The first byte says whether the rest is the signed ticket, or only what is inside."""
    body = data[1:]
    if data[:1] == b"i":
        body = codec.encode(verifyhost.SignedTicket(body, SIGNATURE))
    ticket = verifyhost.server_accepts(body, KEYSERVER, "plc1", ROSTER.own, ROSTER)
    answer = verifyhost.answer(ticket, SERVER)
    verifyhost.client_accepts(body, KEYSERVER, "hmi", [CLIENT.fingerprint], ASKED)
    with credulity(verifyhost):
        verifyhost.check_answer(ticket, CLIENT, answer)


def ticket_seeds():
    for escrowed in (None, SERVER):
        signed = verifyhost.issue(KEYSERVER, "hmi", CLIENT, ASKED, SERVER, escrowed)
        yield b"w" + signed
        yield b"i" + codec.decode(signed, verifyhost.SignedTicket).ticket


CALL = calls.encode(calls.Call("plc1", "hmi"))
CALL_CHALLENGE = codec.encode(calls.CallChallenge(bytes(32)))


def parse_call(data):
    """The first byte says whether the rest is a Call, its challenge or its proof."""
    kind, body = data[:1], data[1:]
    if kind == b"c":
        calls.decode(body)
    elif kind == b"n":
        calls.prove(CALL, body, mock.Mock(public=SERVER, sign=SERVER.sign))
    else:
        calls.check(CALL, CALL_CHALLENGE, body, ROSTER.own)
        raise AssertionError("a forged call was accepted")


def call_seeds():
    return b"c" + CALL, b"n" + CALL_CHALLENGE


def parse_token(data):
    """The first byte says whether the rest is the text, or the body under a good checksum."""
    text = data[1:].decode(errors="surrogateescape")
    if data[:1] == b"b":
        text = "mw1_" + base64.urlsafe_b64encode(data[1:] + sha256(data[1:])[:4]).decode()
    found = token.decode(text)
    assert token.decode(token.encode(found)) == found


def token_seeds():
    made = token.Token(b"12345678", bytes(32), "hmi", KEYSERVER.fingerprint, ROSTER.keyservers)
    return b"t" + token.encode(made).encode(), b"b" + codec.encode(made)


def parse_control(data):
    message = control.decode(data)
    if message is not None:
        assert codec.encode(control.decode(codec.encode(message))) == codec.encode(message)
    if isinstance(message, control.Roster):
        assert msgspec.json.decode(msgspec.json.encode(message), type=control.Roster) == message
        for client in message.clients.values():
            rules.allowed_read(client.rules, "pump", None)
            for request, _ in EXCHANGES:
                rules.refusal(client.rules, "pump", 1, request, False)
        countdown = expiry.Countdown()
        left = {each: expiry.seconds_left(each, 1.8e9 - 60) for each in expiry.expiries_of(message)}
        countdown.learn(left, 0.0)
        countdown.in_force(message, 1.0)
        assert larger(message.times).longest_retry < 3600
    elif isinstance(message, control.RosterChange):
        result = rosters.apply(ROSTER, message)
        assert result is None or sha256(codec.encode(result)) == message.digest
    elif isinstance(message, control.RosterHeld):
        rosters.change_to(ROSTER, bytes(32), rosters.split(message.marks))


def control_seeds():
    messages = (
        ROSTER, ASKED, control.Applied(bytes(32), (bytes(32),), 5020),
        control.TicketReply(1, b"ticket"), control.TicketReply(1, b"", "not_allowed", "no"),
        control.NewKey(CLIENT.der, SIGNATURE), control.Join(bytes(32)),
        control.Joined("hmi", "client"), control.MasterGone(7), control.Inspect("pump", 1),
        control.Inspection("pump", "down", 1.5, b"\1\3\0\0\0\1"),
        rosters.held(ROSTER), control.SetTimes(600.0, 30.0), control.CallAgain(),
        rosters.change_to(ROSTER, sha256(codec.encode(ROSTER)), {bytes(8)}),
        control.AskTime(), control.WatchStream("rtu"), control.StreamGone(1),
        control.TimeLeft((control.Remainder(Expiry("write", 1.8e9, 60.0), 5.0),)),
        control.Report("0.2.0", ("down",), refusals=(control.RecentRefusal("no_rule", "x"),)),
        control.MasterOrigin(1, "192.0.2.20:50312"),
        control.StreamState("rtu", "no"), control.StreamOpen(1, "rtu", "192.0.2.3:4000", 2.0, True),
    )  # fmt: skip
    return map(codec.encode, messages)


def parse_request(data):
    """All that a server does with a request before a device sees it."""
    fields = requests.decode_request(data)
    _, _, device, unit, pdu, proof = fields
    assert requests.decode_request(requests.encode_request(*fields)) == fields
    requests.write_statement(KEYS.id, 1, "hmi", "plc1", device, unit, pdu)
    dialects.STANDARD.describe(pdu)
    if modbus.well_sized(pdu):
        modbus.likely_reply_size(pdu)
        rules.refusal(RULES[1:], "pump", unit or None, pdu, bool(proof))
        assert (rules.refusal(RULES[:1], "pump", unit, pdu, False) is None) == modbus.is_read(pdu)


def request_seeds():
    for request, _ in EXCHANGES:
        yield requests.encode_request(10**6, 1, b"pump", 1, request)
    yield requests.encode_request(1, 1, b"", 0, b"\6\0\1\0\2", bytes(requests.PROOF_SIZE))


def sessions():
    return Session(KEYS, True, DATA, 0.0), Session(KEYS, False, DATA, 0.0)


PLAINTEXTS = (b"first", b"", b"third" * 20)


def genuine_records():
    near = sessions()[0].records
    return near.request(PLAINTEXTS[0], None), *(near.seal(Kind.CONTROL, p) for p in PLAINTEXTS[1:])


def parse_forged_records(data):
    """From somebody without the keys: only what was sent comes out, once and in order."""
    far, expected = sessions()[1].records, iter(PLAINTEXTS)
    for piece in split(data):
        for _, _, plaintext in far.feed(piece):
            assert plaintext == next(expected)


def forged_seeds():
    stream = b"".join(genuine_records())
    return join(*genuine_records()), join(stream), join(stream[:9], stream[9:])


class _Decoder(Handler):
    def on_record(self, reference, plaintext, now):
        if reference == "ours":
            requests.decode_response(plaintext)
        else:
            requests.decode_request(plaintext)


async def _converse(to_initiator, pieces):
    own, peer = sessions()[:: 1 if to_initiator else -1]
    connection = Connection()
    wire = Wire(connection, "192.0.2.1")
    connection.start(own, _Decoder())
    try:
        for piece in filter(None, pieces):
            kind, plaintext = piece[0], piece[1 : 1 + MAX_PLAINTEXT]
            if kind == Kind.REQUEST:
                wire.feed(peer.records.request(plaintext, None))
            elif kind == Kind.RESPONSE and to_initiator:
                ((_, number, _),) = peer.records.feed(own.records.request(b"", "ours"))
                wire.feed(peer.records.respond(number, plaintext))
            else:
                wire.feed(peer.records.seal(kind, plaintext))
            own.peer_clock(1.0)
            if connection.error:
                raise connection.error
    finally:
        connection.close()


_loop = functools.cache(asyncio.new_event_loop)


def parse_sealed_records(data):
    """From somebody with the keys: records of any type and content, into a real connection."""
    _loop().run_until_complete(_converse(data[:1] == b"i", split(data[1:])))


def sealed_seeds():
    def record(kind, plaintext):
        return bytes((kind,)) + plaintext

    gone = codec.encode(control.MasterGone(1))
    common = (
        record(Kind.HEARTBEAT, bytes(16)),
        record(Kind.CONTROL_PART, gone[:5]),
        record(Kind.CONTROL, gone[5:]),
    )
    times = record(Kind.CONTROL, codec.encode(control.SetTimes(600.0, 30.0)))
    yield from (end + join(times, *common) for end in (b"r", b"i"))
    yield b"r" + join(*common, record(Kind.REQUEST, next(request_seeds())))
    yield b"i" + join(*common, record(Kind.RESPONSE, requests.encode_response(9, 0, 0, b"\7\0")))


TARGETS = {
    "frames": Target(parse_frames, frame_seeds),
    "hello": Target(parse_hello, lambda: (initiator().body, initiator(joining=True).body)),
    "challenge": Target(parse_challenge, challenge_seeds),
    "answers": Target(parse_answer, answer_seeds),
    "tickets": Target(parse_ticket, ticket_seeds),
    "calls": Target(parse_call, call_seeds),
    "tokens": Target(parse_token, token_seeds),
    "control": Target(parse_control, control_seeds),
    "requests": Target(parse_request, request_seeds),
    "forged-records": Target(parse_forged_records, forged_seeds),
    "sealed-records": Target(parse_sealed_records, sealed_seeds),
}
