"""docs/protocol-vectors.json, against Modware and against docs/protocol.md read on its own."""

import hashlib
import hmac
import json
import struct
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import msgpack
import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding
from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from modware.protocol import calls, codec, control, expiry, requests, rosters, verifyhost
from modware.protocol.crypto import Label, PublicKey
from modware.protocol.frames import Kind
from modware.protocol.handshake import Ephemeral, Initiator
from modware.protocol.multiplexer import Multiplexer
from modware.protocol.records import Records
from modware.protocol.session import DATA, Session
from modware.protocol.stream import Stream


def _from_hex(fields):
    words = ("about", "from", "what")
    return {
        k: bytes.fromhex(v) if isinstance(v, str) and k not in words else v
        for k, v in fields.items()
    }


PATH = Path(__file__).parents[2] / "docs" / "protocol-vectors.json"
VECTORS = json.loads(PATH.read_text(), object_hook=_from_hex)
KEYS = VECTORS["public_keys"]
STREAMS = VECTORS["streams"]["records"]
HANDSHAKES = [(VECTORS["handshake"], b""), (VECTORS["rekey"], VECTORS["handshake"]["id"])]
DIRECTIONS = [
    f"{end}_{use}_key" for end in ("initiator", "responder") for use in ("cipher", "challenge")
]

# Modware


def modware_keys(vector, binding):
    share = Ephemeral(
        vector["nonce"], X25519PrivateKey.from_private_bytes(vector["x25519_private"])
    )
    initiator = Initiator(
        "hmi",
        PublicKey(KEYS["client"]),
        PublicKey(KEYS["server"]),
        lane=vector["lane"],
        binding=binding,
        randomness=(share, MLKEM768PrivateKey.from_seed_bytes(vector["mlkem_seed"])),
    )
    assert initiator.body == vector["hello"]
    assert initiator.on_challenge(vector["challenge"]) == vector["id"]
    assert initiator.proof(msgpack.unpackb(vector["proof"])["signature"]) == vector["proof"]
    return initiator.on_attest(vector["attest"])


@pytest.mark.parametrize(("vector", "binding"), HANDSHAKES, ids=["first", "rekey"])
def test_modware_makes_the_handshake_of_the_vectors(vector, binding):
    keys = modware_keys(vector, binding)
    assert [*keys.initiator, *keys.responder] == [vector[name] for name in DIRECTIONS]


def test_modware_makes_and_reads_the_records_of_the_vectors():
    first, second = (modware_keys(*each) for each in HANDSHAKES)
    ends = {"initiator": Records(first, True), "responder": Records(first, False)}
    for end in ends.values():
        end.expect_switch(second)
    for vector in VECTORS["records"] + STREAMS:
        sender, record, plaintext = ends[vector["from"]], vector["record"], vector["plaintext"]
        if record[3] == Kind.REQUEST:
            assert sender.request(plaintext, None) == record
        elif record[3] == Kind.RESPONSE:
            assert sender.respond(int.from_bytes(record[12:20]), plaintext) == record
        elif record[3] == Kind.SWITCH:
            assert sender.switch(second) == record
        else:
            assert sender.seal(record[3], plaintext) == record
        [receiver] = (end for end in ends.values() if end is not sender)
        assert [found[2] for found in receiver.feed(record)] == [plaintext]


def test_modware_reads_the_plaintexts_of_the_vectors():
    _, _, write, refusal, gone, *_ = (vector["plaintext"] for vector in VECTORS["records"])
    *fields, proof = requests.decode_request(write)
    assert fields == [1_950_000, 2, b"pump", 1, bytes.fromhex("060010002a")]
    statement = requests.write_statement(VECTORS["handshake"]["id"], 1, "hmi", "plc1", *fields[2:])
    assert PublicKey(KEYS["client"]).verifies(Label.WRITE, statement, proof[8:])
    assert requests.decode_response(refusal) == (510_000, requests.REFUSED, 0, b"no_rule")
    assert control.decode(gone) == control.MasterGone(2)


def test_modware_accepts_the_verifyhost_of_the_vectors():
    vector, server = VECTORS["verify_host"], PublicKey(KEYS["server"])
    asked = control.TicketRequest(1, "plc1", server.fingerprint, "192.0.2.7", "00:1b:44:11:3a:b7")
    own = {PublicKey(KEYS["client"]).fingerprint}
    ticket = verifyhost.client_accepts(
        vector["ticket"], PublicKey(KEYS["keyserver"]), "hmi", own, asked
    )
    unwrapper = SimpleNamespace(unwrap=lambda *_: vector["challenge"])
    assert verifyhost.check_answer(ticket, unwrapper, vector["ticket_signature"]).der == server.der


def test_modware_accepts_the_call_and_the_roster_change_of_the_vectors():
    call = VECTORS["call"]
    before, held, change, after = map(control.decode, VECTORS["roster_change"].values())
    assert (rosters.held(before), rosters.apply(before, change)) == (held, after)
    listed = after.servers[calls.decode(call["call"]).server].fingerprints
    calls.check(call["call"], call["challenge"], call["proof"], listed)


def test_modware_carries_the_streams_of_the_vectors():
    plain = [vector["plaintext"] for vector in STREAMS]
    messages = {
        n: control.decode(p) for n, p in enumerate(plain) if STREAMS[n]["record"][3] == 0x23
    }
    assert all(codec.encode(message) == plain[n] for n, message in messages.items())
    keys, sent = modware_keys(*HANDSHAKES[0]), []
    client, server = (Multiplexer(Session(keys, n == 0, DATA, 0.0), sent.append) for n in (0, 1))
    (master1, master2), (device1, device2) = (
        [Stream(mock.Mock(), messages[n].max_delay) for n in (0, 3)] for _ in range(2)
    )

    def hand(to, n, now):
        if n in messages:
            to.on_control(messages[n], now)
        else:
            to.on_record(STREAMS[n]["record"][3], plain[n], now)

    def made(to, n, now):
        assert [found[2] for found in to.session.records.feed(sent.pop())] == [plain[n]]
        assert not sent
        hand(to, n, now)

    for n, master, device in ((0, master1, device1), (3, master2, device2)):
        client.add(master, messages[n].id)
        server.add(device, messages[n].id)
        server.open(device, 0.5)
        hand(client, n + 1, 0.5)
    master1.hold(plain[2][-6:], 0.5)
    client.send_held(master1, 0.5)
    made(server, 2, 0.5)
    master2.hold(plain[5][-6:], 1.0)
    client.pacer.sent(128, 1.0)  # Other traffic, after which a receipt is due.
    client.send_held(master2, 1.0)
    made(server, 5, 1.25)
    server.send_receipt(1.25)
    made(client, 6, 1.5)
    hand(client, 7, 1.5)  # Ours gives credit only in larger amounts.
    master1.socket_ended = True
    client.send_held(master1, 1.5)
    made(server, 8, 1.5)
    device1.hold(plain[9][-6:], 1.5)
    server.send_held(device1, 1.5)
    made(client, 9, 1.5)
    device1.socket_ended = True
    server.send_held(device1, 1.5)
    made(client, 10, 1.5)
    hand(client, 11, 1.5)
    for stream, data in ((device1, "680407000000"), (master1, "68040b000000")):
        stream.socket.write.assert_called_once_with(bytes.fromhex(data), float("inf"))
        stream.socket.close.assert_called_once_with(None)
    device2.socket.write.assert_called_once_with(plain[5][-6:], pytest.approx(2.997))
    assert master2.socket.close.call_args.args[0].code == "device_reset"


def test_modware_counts_down_the_timed_rules_of_the_vectors():
    vector, countdown = VECTORS["timed_rules"], expiry.Countdown()
    bodies = [vector[name] for name in ("roster", "ask_time", "time_left")]
    roster, _, left = messages = [control.decode(body) for body in bodies]
    assert [codec.encode(message) for message in messages] == bodies

    def allowed(now):
        rules = countdown.in_force(roster, now)[0].clients["hmi"].rules
        streams = [n for n in ("rtu", "engineering") if any(r.grants_stream(n) for r in rules)]
        return streams, any(rule.matches("pump", 1, b"\6\0\1\0\2") for rule in rules)

    assert allowed(0) == (["rtu"], False)
    countdown.learn({each.expiry: each.seconds for each in left.rules}, since=0)
    write, engineering = vector["seconds_left"]
    assert allowed(engineering - 1) == (["rtu", "engineering"], True)
    assert allowed(engineering) == allowed(write - 1) == (["rtu"], True)
    assert allowed(write) == (["rtu"], False)


# The page alone


def sha(data):
    return hashlib.sha256(data).digest()


def mac(key, data):
    return hmac.digest(key, data, "sha256")


def label(words):
    return f"modware/1 {words}\0".encode()


def transcript(*parts):
    return sha(label("transcript") + b"".join(struct.pack("!I", len(p)) + p for p in parts))


def verify(party, words, message, signature, salt=32):
    scheme = padding.PSS(padding.MGF1(hashes.SHA256()), salt)
    key = serialization.load_der_public_key(KEYS.get(party, party))
    key.verify(signature, label(words) + message, scheme, hashes.SHA256())


@pytest.mark.parametrize(("vector", "binding"), HANDSHAKES, ids=["first", "rekey"])
def test_the_page_describes_the_handshake(vector, binding):
    assert vector["hello"][:5] == b"MODW\1"
    hello = msgpack.unpackb(vector["hello"][5:])
    challenge, proof, attest = (
        msgpack.unpackb(vector[n]) for n in ("challenge", "proof", "attest")
    )
    assert (hello["fingerprint"], hello["responder"]) == (sha(KEYS["client"]), sha(KEYS["server"]))
    share = X25519PublicKey.from_public_bytes(challenge["x25519"])
    secrets = X25519PrivateKey.from_private_bytes(vector["x25519_private"]).exchange(share)
    secrets += MLKEM768PrivateKey.from_seed_bytes(vector["mlkem_seed"]).decapsulate(
        challenge["mlkem"]
    )
    assert secrets == vector["x25519_secret"] + vector["mlkem_secret"]
    first = transcript(binding, vector["hello"], vector["challenge"])
    blocks = [b""]
    for number in range(1, 7):
        blocks.append(
            mac(mac(first, secrets), blocks[-1] + label("session keys") + bytes((number,)))
        )
    assert [first, *blocks[1:5]] == [vector[name] for name in ("id", *DIRECTIONS)]
    second = transcript(first, vector["proof"])
    assert (proof["confirmation"], attest["confirmation"]) == (
        mac(blocks[5], first),
        mac(blocks[6], second),
    )
    verify("client", "proof", first, proof["signature"])
    verify("server", "attest", second, attest["signature"])


def test_the_page_describes_the_records():
    def streams(handshake, end):
        keys = (handshake[f"{end}_{use}_key"] for use in ("cipher", "challenge"))
        return [Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor() for key in keys]

    state = {end: streams(VECTORS["handshake"], end) for end in ("initiator", "responder")}
    counters, unanswered = dict.fromkeys(state, 0), {}
    for vector in VECTORS["records"] + STREAMS:
        end, record = vector["from"], vector["record"]
        (cipher, challenges), kind, counter, number = (
            state[end],
            *struct.unpack("!3xBQQ", record[:20]),
        )
        assert (int.from_bytes(record[:3]), counter) == (len(record) - 4, counters[end])
        counters[end] += 1
        challenge = unanswered.pop(number) if kind == 0x21 else challenges.update(bytes(32))
        assert mac(challenge, record[:-32]) == record[-32:]
        assert cipher.update(record[20:-32]) == vector["plaintext"]
        if kind == 0x20:
            unanswered[counter] = challenge
        if kind == 0x25:
            state[end] = streams(VECTORS["rekey"], end)


def test_the_page_describes_a_signed_write():
    plaintext = VECTORS["records"][2]["plaintext"]
    assert struct.unpack("!QIBBB4s", plaintext[:19]) == (1_950_000, 2, 1, 1, 4, b"pump")
    pdu, serial, signature = plaintext[19:-392], plaintext[-392:-384], plaintext[-384:]
    statement = VECTORS["handshake"]["id"] + serial + b"\3hmi\4plc1\4pump\1" + pdu
    verify("client", "write", statement, signature)


def test_the_page_describes_verifyhost():
    vector = VECTORS["verify_host"]
    signed, answer = msgpack.unpackb(vector["ticket"]), msgpack.unpackb(vector["ticket_signature"])
    verify("keyserver", "ticket", signed["ticket"], signed["signature"])
    ticket = msgpack.unpackb(signed["ticket"])
    statement = vector["challenge"] + sha(ticket["client_key"]) + sha(ticket["server_key"])
    verify("server", "verify host", statement, answer["signature"], salt=0)
    assert sha(answer["signature"]) == ticket["expected"]


def test_the_page_describes_a_call():
    call, challenge, proof = VECTORS["call"].values()
    assert call == b"MODW\1" + msgpack.packb({"server": "well7", "client": "hmi"})
    nonce, proof = msgpack.unpackb(challenge)["nonce"], msgpack.unpackb(proof)
    verify(proof["public_key"], "call", nonce + call, proof["signature"])


def test_the_page_describes_a_roster_change():
    before, held, change, _ = map(msgpack.unpackb, VECTORS["roster_change"].values())
    marks = {
        name: sha(name.encode() + b"\0" + msgpack.packb(entry))[:8]
        for name, entry in before["servers"].items()
    }
    assert (held["marks"], change["dropped"]) == (b"".join(sorted(marks.values())), marks["old"])
    servers = {"plc1": before["servers"]["plc1"], **change["roster"]["servers"]}
    assert sha(msgpack.packb(change["roster"] | {"servers": servers})) == change["digest"]


def test_the_page_describes_streams():
    other = {"initiator": "responder", "responder": "initiator"}
    streams, outcomes, clocks, asked = {}, {}, [], dict.fromkeys(other, 0)
    for vector in STREAMS:
        end, kind, plaintext = vector["from"], vector["record"][3], vector["plaintext"]
        if kind == 0x27:
            clock, count = struct.unpack("!QQ", plaintext[:16])
            assert count == asked[other[end]] == 1
            clocks.append(clock)
        elif kind == 0x26:
            number, flags = struct.unpack("!IB", plaintext[:5])
            stream, data = streams[number], plaintext[21 if flags & 2 else 5 :]
            assert bool(flags & 2) == stream["timed"]
            clocks += struct.unpack("!QQ", plaintext[5:21]) if flags & 2 else ()
            asked[end] += flags & 1
            stream["credit"][end] -= len(data)
            assert end in stream["may_send"] and stream["credit"][end] >= 0
            stream["bytes"].append(data.hex())
        elif (message := msgpack.unpackb(plaintext))["type"] == "stream_open":
            assert (end, message["name"]) == ("initiator", "rtu") and message["id"] not in streams
            streams[message["id"]] = {"timed": "max_delay" in message, "bytes": []}
        elif message["type"] == "stream_opened":
            assert (end, message["port"]) == ("responder", 2404)
            streams[message["id"]] |= {"may_send": {*other}, "credit": dict.fromkeys(other, 262144)}
        elif message["type"] == "stream_credit":
            streams[message["id"]]["credit"][other[end]] += message["size"]
            assert streams[message["id"]]["credit"][other[end]] == 262144
        elif message["type"] == "stream_end":
            streams[message["id"]]["may_send"].remove(end)
            if not streams[message["id"]]["may_send"]:
                outcomes["clean"] = streams.pop(message["id"])["bytes"]
        else:
            assert message["type"] == "stream_reset"
            outcomes[message["code"]] = streams.pop(message["id"])["bytes"]
    assert outcomes == {"clean": ["680407000000", "68040b000000"], "device_reset": ["680443000000"]}
    # The deadline is 2 s after 1 s, estimated from Attest, which counts as a clock of 0.
    assert clocks == [1_000_000, 3_000_000 * 999 // 1000, 1_250_000]


def test_the_page_describes_stream_rules_and_timed_rules():
    vector = VECTORS["timed_rules"]
    roster, question, answer = (
        msgpack.unpackb(vector[n]) for n in ("roster", "ask_time", "time_left")
    )
    assert (question, answer["type"]) == ({"type": "ask_time"}, "time_left")
    lasting, *timed = roster["clients"]["hmi"]["rules"]
    assert lasting == {"access": "stream", "streams": ["rtu"]}
    expiries = [rule.pop("expiry") for rule in timed]
    assert timed == [
        {"access": "timed", "addresses": [[0, 99]]},
        {"access": "timed", "streams": ["engineering"]},
    ]
    assert [each["access"] for each in expiries] == ["write", "stream"]
    assert all(type(each[key]) is float for each in expiries for key in ("at", "seconds"))
    assert [each["expiry"] for each in answer["rules"]] == expiries
    assert [each["seconds"] for each in answer["rules"]] == vector["seconds_left"]
