"""What a client's `accept` port gives to callers who are not its server."""

import pytest

from modware.protocol import calls, crypto
from modware.protocol.frames import Kind
from tests.support.errors import fails_with
from tests.support.master import failure, read, write
from tests.support.peer import RawPeer
from tests.support.tools import HOST, key

CALL = calls.encode(calls.Call("plc1", "hmi"))


@pytest.fixture
def master(local, device):
    """plc1 dials out, and is enrolled at a port where nothing listens."""
    local.enroll("hmi", "client", port=local.ports["accept"])
    local.enroll("plc1", "server", port=local.ports["nowhere"], dial_out=True)
    local.enroll("other", "server")
    local.allow()
    local.allow(server="other")
    return local.start_all(device.url, client={"accept": f"{HOST}:{local.ports['accept']}"})


def ring(local, call, proof=None):
    """`proof` makes a CallProof from the challenge. Raises on a refusal."""
    with RawPeer(local.ports["accept"]) as caller:
        caller.send(Kind.CALL, call)
        challenge = caller.receive()
        caller.send(Kind.CALL_PROOF, proof(challenge))
        return caller.receive()


def signed_by(name, call=CALL, challenge=None):
    return lambda given: calls.prove(call, challenge or given, key(name))


def forged(challenge):
    """The server's public key, with another key's signature."""
    proof = signed_by("other")(challenge)
    return proof.replace(key("other").public.der, key("plc1").public.der)


def test_an_impostor_gets_no_signature_and_does_not_disturb_the_session(local, master, monkeypatch):
    signed = []
    monkeypatch.setattr(crypto.SoftwareKey, "sign", spy(crypto.SoftwareKey.sign, signed))
    for code, call, proof in (
        ("wrong_client", calls.encode(calls.Call("plc1", "scada")), None),
        ("not_allowed", calls.encode(calls.Call("plc9", "hmi")), None),
        ("unknown_key", CALL, signed_by("other")),
        ("bad_signature", CALL, forged),
        ("bad_signature", CALL, signed_by("plc1", challenge=calls.challenge())),
        ("bad_signature", CALL, signed_by("plc1", calls.encode(calls.Call("plc1", "scada")))),
    ):
        with fails_with(code):
            ring(local, call, proof)
        assert local.count(local.client, code)
    with RawPeer(local.ports["accept"]) as caller, fails_with("wrong_server"):
        caller.handshake("plc1", "plc1", "hmi")
    assert key("hmi").public.der not in signed and key("plc1").public.der in signed
    assert master.ask(write(1, 2)) == write(1, 2)
    assert len(local.lines("session opened")) == 2  # once at each end


def spy(sign, signers):
    def signing(self, *arguments):
        signers.append(self.public.der)
        return sign(self, *arguments)

    return signing


def test_whoever_relays_a_genuine_call_still_faces_the_handshake(local, master, device):
    local.stop(local.server)
    hello = ring(local, CALL, signed_by("plc1"))
    assert hello.startswith(b"MODW") and key("plc1").public.fingerprint in hello
    assert master.ask(read()) == failure(read(), 0x0A)
