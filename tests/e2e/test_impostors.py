"""What a client must never accept. After each failure nothing is stored, and the log says why."""

import contextlib

import pytest

from keyserver.fleet import enrollment
from keyserver.storage import schema
from modware.protocol import codec, frames, verifyhost
from modware.protocol.control import Roster, RosterServer, TicketRequest
from modware.protocol.crypto import Label
from modware.protocol.frames import Kind
from modware.protocol.handshake import Responder
from modware.protocol.records import Records
from tests.support.device import TcpServer
from tests.support.errors import fails_with
from tests.support.master import failure, read, registers
from tests.support.middlebox import receive_frame
from tests.support.peer import RawPeer
from tests.support.tools import key, until

LOOPBACK_MAC = "00:00:00:00:00:00"


class Impostor(TcpServer):
    """Knows every public key, and signs with a private key of its own."""

    def __init__(self, port, poses_as, then=None):
        self._poses_as, self._then = poses_as, then
        self.after_attest = []
        super().__init__(port)

    def serve(self, connection):
        def send(kind, body):
            connection.sendall(frames.frame(kind, body))

        first = receive_frame(connection)
        if first[3] == Kind.MAC_REQUEST:
            send(Kind.MAC_REPLY, codec.encode(verifyhost.MacReply(LOOPBACK_MAC)))
            signature = key("other").sign(Label.VERIFY_HOST, receive_frame(connection))
            return send(Kind.TICKET_SIGNATURE, codec.encode(verifyhost.TicketSignature(signature)))
        responder = Responder(first[4:])
        send(Kind.CHALLENGE, responder.challenge(key(self._poses_as).public, key("hmi").public))
        transcript = responder.on_proof(receive_frame(connection)[4:])
        attest, keys = responder.attest(key("other").sign(Label.ATTEST, transcript))
        send(Kind.ATTEST, attest)
        if self._then:
            connection.sendall(Records(keys, False).seal(Kind.CONTROL, codec.encode(self._then)))
        with contextlib.suppress(ConnectionError):
            self.after_attest.append(receive_frame(connection))


def assert_refused(local, code, words):
    until(lambda: local.count(local.client, code), what=code)
    assert words in local.logged(code)["event"] or local.lines(words)
    assert local.master().ask(read()) == failure(read(), 0x0A)
    assert not (local.path / "hmi" / "peers").exists()


def start_three(local, device):
    local.keyserver = local.start_keyserver()
    local.start_server(device.url)
    local.client = local.start_client()


def test_an_impostor_server_fails_verifyhost(local):
    local.enroll_pair()
    with Impostor(local.ports["plc1"], "plc1"):
        local.start_keyserver()
        local.client = local.start_client()
        assert_refused(local, "bad_signature", "VerifyHost failed: the challenge is not signed")


def test_an_impostor_in_place_of_a_verified_server_gets_no_request(local, device):
    master = local.start_all(device.url)
    local.stop(local.server)
    with Impostor(local.ports["plc1"], "plc1") as impostor:
        until(lambda: master.ask(read()) and local.count(local.client, "bad_signature"))
        assert master.ask(read()) == failure(read(), 0x0A)
    assert impostor.after_attest == []


def test_another_enrolled_server_at_the_address_is_not_taken_for_the_right_one(local, device):
    local.enroll_pair(port=local.ports["plc2"])
    local.enroll("plc2", "server")
    local.allow("hmi", "plc2")
    local.start_keyserver()
    local.start_server(device.url, "plc2")
    local.client = local.start_client()
    assert_refused(local, "misdirected_ticket", "the ticket names another server")
    assert device.heard == []


def test_an_impostor_keyserver_cannot_give_a_roster(local):
    local.enroll_pair()
    servers = {"plc1": RosterServer((key("other").public.fingerprint,), "127.0.0.1:1")}
    roster = Roster((key("hmi").public.fingerprint,), servers=servers)
    with Impostor(local.ports["keyserver"], "keyserver", roster):
        local.client = local.start_client()
        assert_refused(local, "bad_signature", "Attest is not signed by the expected key")
    assert local.client.pool.identity.roster is None
    assert not (local.path / "hmi" / "roster.json").exists()


def test_a_wrong_mac_stops_the_first_contact_until_it_is_corrected(local, device):
    local.enroll_pair(mac="00:1b:44:11:3a:b7")
    start_three(local, device)
    assert_refused(local, "wrong_mac", "keyserver set plc1 --mac")
    with local.change() as change:
        enrollment.describe(change, "plc1", enrollment.Description(mac=LOOPBACK_MAC))
    assert local.master().wait_until_served().ask(read()) == registers(0)


@pytest.mark.parametrize(
    ("argument", "value", "code", "words"),
    [
        (0, lambda: key("other"), "forged_ticket", "not signed by our KeyServer"),
        (4, lambda: key("other").public, "misdirected_ticket", "another key for that server"),
    ],
    ids=["forged", "misdirected"],
)
def test_a_bad_ticket_is_not_even_passed_on(
    local, device, monkeypatch, argument, value, code, words
):
    issue = verifyhost.issue
    monkeypatch.setattr(
        verifyhost, "issue", lambda *a: issue(*a[:argument], value(), *a[argument + 1 :])
    )
    local.enroll_pair()
    start_three(local, device)
    assert_refused(
        local, code, f"VerifyHost failed: the ticket {'is' if not argument else 'names'} {words}"
    )
    assert not local.lines("refused: the ticket")


def test_an_escrowed_server_gives_the_expected_signature(local, device, monkeypatch):
    tickets, check = [], verifyhost.check_answer
    monkeypatch.setattr(verifyhost, "check_answer", lambda *a: tickets.append(a[0]) or check(*a))
    local.enroll_pair(escrow=True)
    assert local.start_all(device.url).wait_until_served().ask(read()) == registers(0)
    assert len(tickets[0].expected) == 32


def test_a_signature_other_than_the_expected_one_is_refused(local, device):
    local.enroll_pair(escrow=True)
    with local.data_dir.store.write() as db:
        db.execute(schema.keys.update().values(escrow=key("other").pem()))
    start_three(local, device)
    assert_refused(local, "unexpected_signature", "not the expected one")


@pytest.mark.parametrize(
    ("name", "server", "fingerprint", "code"),
    [
        ("hmi", "plc2", "plc2", "not_allowed"),
        ("hmi", "nobody", "plc1", "not_allowed"),
        ("plc1", "hmi", "hmi", "not_allowed"),
        ("hmi", "plc1", "plc2", "wrong_key"),
    ],
)
def test_the_keyserver_issues_tickets_only_for_allowed_pairs(
    local, name, server, fingerprint, code
):
    local.enroll_pair()
    local.enroll("plc2", "server")
    local.start_keyserver()
    with RawPeer(local.ports["keyserver"]) as peer:
        peer.handshake(name, name, "keyserver")
        while not isinstance(peer.hear(), Roster):
            pass
        peer.tell(TicketRequest(1, server, key(fingerprint).public.fingerprint, "127.0.0.1", ""))
        reply = peer.hear()
    assert (reply.code, reply.ticket) == (code, b"")


@pytest.mark.parametrize(("name", "own"), [("hmi", "other"), ("plc1", "hmi")])
def test_the_keyserver_gives_a_roster_only_to_its_owner(local, name, own):
    local.enroll_pair()
    local.start_keyserver()
    with RawPeer(local.ports["keyserver"]) as peer, fails_with("unknown_key"):
        peer.handshake(name, own, "keyserver")
