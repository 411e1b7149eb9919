"""docs/protocol-vectors.json, against Modware and against docs/protocol.md read on its own."""

import hashlib
import hmac
import json
import struct
from pathlib import Path
from types import SimpleNamespace

import msgpack
import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding
from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from modware.protocol import calls, control, requests, rosters, verifyhost
from modware.protocol.crypto import Label, PublicKey
from modware.protocol.frames import Kind
from modware.protocol.handshake import Ephemeral, Initiator
from modware.protocol.records import Records


def _from_hex(fields):
    words = ("about", "from", "what")
    return {
        k: bytes.fromhex(v) if isinstance(v, str) and k not in words else v
        for k, v in fields.items()
    }


PATH = Path(__file__).parents[2] / "docs" / "protocol-vectors.json"
VECTORS = json.loads(PATH.read_text(), object_hook=_from_hex)
KEYS = VECTORS["public_keys"]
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
    for vector in VECTORS["records"]:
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
    for vector in VECTORS["records"]:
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
