"""What must never reach the device. Each test also shows that an honest request does."""

import contextlib
import socket

import pytest

from keyserver.fleet import policy
from modware.client.sessions.dialer import ServerDialer
from modware.protocol import limits, requests
from modware.protocol.frames import Kind
from tests.support.ends import flipped
from tests.support.errors import fails_with
from tests.support.master import adu, failure, read, registers, write
from tests.support.middlebox import Middlebox
from tests.support.peer import RawPeer
from tests.support.tools import HOST, until

OPEN, SHUT = write(0, 1), write(0, 2)


@pytest.fixture
def link(local):
    with Middlebox(local.ports["plc1"]) as box:
        local.enroll_pair(port=box.port)
        yield box


@pytest.fixture
def raw(local):
    return lambda name="plc1": local.cleanup.enter_context(RawPeer(local.ports[name]))


def once(kind, change):
    """Apply `change` to the first frame of a kind."""
    changes = [change]
    return lambda frame: changes.pop()(frame) if frame[3] == kind and changes else frame


@pytest.mark.parametrize(
    ("who", "code"),
    [
        ({"name": "stranger", "own": "other"}, "unknown_key"),
        ({"name": "hmi", "own": "other"}, "unknown_key"),
        ({"name": "hmi2", "own": "hmi2"}, "unknown_key"),
        ({"name": "hmi", "own": "hmi2"}, "unknown_key"),
        ({"name": "plc2", "own": "plc2"}, "unknown_key"),
        ({"name": "plc1", "own": "plc1"}, "unknown_key"),
        ({"name": "keyserver", "own": "keyserver"}, "unknown_key"),
        ({"signer": "other"}, "bad_signature"),
        ({"peer": "plc2"}, "wrong_server"),
    ],
    ids=[
        "unenrolled", "unenrolled under a known name", "enrolled but not allowed",
        "enrolled under another's name", "a server's key", "its own key", "the KeyServer's key",
        "the public key alone", "meant for another server",
    ],
)  # fmt: skip
def test_only_an_allowed_client_gets_a_session(local, device, raw, who, code):
    local.enroll_pair()
    local.enroll("hmi2", "client")
    local.enroll("plc2", "server")
    local.allow("hmi2", "plc2")
    local.start_all(device.url)
    with fails_with(code):
        raw().handshake(**who)
    assert device.heard == []
    assert raw().handshake().ask(OPEN) == (requests.ANSWERED, OPEN)


def test_a_client_that_is_not_allowed_says_so_and_answers_0a(local, device):
    local.enroll_pair(access=None)
    local.start_keyserver()
    local.start_server(device.url)
    local.start_client()
    local.logged("keyserver allow hmi plc1")
    master = local.master()
    assert master.ask(OPEN) == failure(OPEN, 0x0A)
    local.allow()
    master.wait_until_served()
    assert device.writes == []


def test_a_client_denied_in_mid_handshake_gets_no_session(local, device, raw):
    local.start_all(device.url)

    def deny():
        with local.change() as change:
            policy.deny(change, "hmi", "plc1")
        until(lambda: not local.server.link.in_force.roster.clients)

    with fails_with("unknown_key"):
        raw().handshake(before_proof=deny)


def test_a_rekey_cannot_change_who_the_client_is(local, device, raw):
    local.enroll_pair()
    local.enroll("hmi2", "client")
    local.allow("hmi2", access="read")
    local.start_all(device.url)
    reader = raw().handshake("hmi2", "hmi2")
    with fails_with("wrong_name"):
        reader.handshake("hmi", "hmi")
    assert reader.ask(OPEN)[0] == requests.REFUSED


WRITES = [
    "050000ff00",
    "0600000001",
    "0f000000010101",
    "1000000001020001",
    "15090600010000000100ff",
    "160000ffff0000",
    "170000000100000001020001",
    "0800040000",
    "42",
    "2b0d00",
]


def test_a_read_only_client_can_change_nothing(local, device):
    master = local.start_all(device.url, access="read")
    for request in map(bytes.fromhex, WRITES):
        assert master.ask(request) == failure(request, 0x01)
    assert device.heard == []
    assert master.ask(read()) == registers(0)


def test_plain_modbus_at_the_server_goes_nowhere_and_is_explained(local, device):
    local.start_all(device.url)
    with socket.create_connection((HOST, local.ports["plc1"]), 20) as direct:
        direct.sendall(adu(1, 1, OPEN))
        assert direct.recv(1) == b""
    local.logged("point masters at a ModwareClient")
    assert device.heard == []


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (lambda frame: flipped(frame, -33), "bad_tag"),
        (lambda frame: flipped(frame, 20, 0x40), "bad_tag"),
        (lambda frame: frame[:-1], "bad_tag"),
        (lambda frame: flipped(frame[:-1], 2, frame[2] ^ frame[2] - 1), "bad_tag"),
        (lambda frame: b"", "bad_counter"),
    ],
    ids=["value altered", "deadline altered", "truncated", "shortened", "dropped"],
)
def test_a_damaged_record_ends_the_session(local, device, link, change, code):
    master = local.start_all(device.url, {"timeout": 10})
    link.outward = once(Kind.REQUEST, change)
    assert master.ask(OPEN) == failure(OPEN, 0x0B)
    assert local.count(local.server, code) == 1
    assert master.wait_until_served().ask(SHUT) == SHUT
    assert device.writes == [SHUT]


def test_a_replayed_record_is_not_executed_again(local, device, link):
    master = local.start_all(device.url, {"timeout": 10})
    assert master.ask(OPEN) == OPEN
    link.far.sendall(link.frames(Kind.REQUEST)[0])
    until(lambda: local.count(local.server, "bad_counter"))
    master.wait_until_served()
    assert device.writes == [OPEN]


def swapping(kind):
    held = []

    def swap(frame):
        if len(held) >= 2 or (frame[3] != kind and not held):
            return frame
        held.append(frame)
        return held[1] + held[0] if len(held) == 2 else b""

    return swap


def test_reordered_records_are_not_executed(local, device, link):
    master = local.start_all(device.url, {"timeout": 10})
    link.outward = swapping(Kind.REQUEST)
    master.socket.sendall(adu(1, 1, OPEN) + adu(2, 1, SHUT))
    assert [master.receive()[7:] for _ in range(2)] == [failure(OPEN, 0x0B)] * 2
    assert device.writes == []


def test_swapped_responses_never_reach_a_master(local, device, link):
    master = local.start_all(device.url, {"timeout": 10})
    link.back = swapping(Kind.RESPONSE)
    master.socket.sendall(adu(1, 1, read(0)) + adu(2, 1, read(1)))
    assert [master.receive()[7:] for _ in range(2)] == [failure(read(), 0x0B)] * 2
    assert local.count(local.client, "bad_counter") == 1


def test_a_request_reflected_to_the_client_is_no_acknowledgement(local, device, link):
    master = local.start_all(device.url, {"timeout": 10})
    link.back = lambda frame: b""

    def reflect(frame):
        counter = len([f for outward, f in link.seen if not outward and f[3] >= Kind.REQUEST])
        link.near.sendall(frame[:3] + bytes((Kind.RESPONSE,)) + counter.to_bytes(8) + frame[12:])
        link.back = lambda frame: frame

    link.outward = once(Kind.REQUEST, reflect)
    assert master.ask(OPEN) == failure(OPEN, 0x0B)
    assert local.count(local.client, "bad_tag") + local.count(local.client, "bad_counter") == 1
    assert device.writes == []


def test_a_record_reflected_to_the_server_ends_the_session(local, device, link):
    local.start_all(device.url)
    link.outward = lambda frame: b""
    link.back = once(Kind.HEARTBEAT, lambda frame: link.far.sendall(frame))
    until(lambda: local.count(local.server, "bad_tag") + local.count(local.server, "bad_counter"))
    assert device.heard == []


def test_a_write_held_up_on_the_network_is_dropped_when_it_arrives(local, device, link):
    master = local.start_all(device.url, {"timeout": 0.5})
    link.flowing.clear()
    assert master.ask(OPEN) == failure(OPEN, 0x0B)
    link.flowing.set()
    until(lambda: local.count(local.server, "deadline_passed"))
    master.wait_until_served()
    assert device.writes == []
    assert len(link.frames(Kind.HELLO)) == 1


def test_a_write_held_up_in_the_queue_is_dropped(local, device):
    master = local.start_all({"url": device.url, "timeout": 30}, {"timeout": 0.5})
    master.wait_until_served()
    device.script = lambda heard: None
    master.send(read())
    master.send(OPEN)
    until(lambda: local.count(local.server, "deadline_passed"))
    device.script = device.answer
    device.heard[-1].socket.sendall(device.answer(device.heard[-1]))
    master.receive()
    assert master.receive()[7] == 0x86
    master.wait_until_served()
    assert device.writes == []


def test_the_server_itself_checks_the_deadline(local, device, raw):
    local.start_all(device.url).wait_until_served()
    peer = raw().handshake()
    assert peer.ask(OPEN, deadline=1) == (requests.NOT_SENT, b"deadline_passed")
    assert peer.ask(SHUT) == (requests.ANSWERED, SHUT)
    assert device.writes == [SHUT]


def test_a_write_stuck_on_a_dead_session_cannot_overtake_a_newer_one(local, device, link):
    master = local.start_all(device.url, {"timeout": 30})
    master.wait_until_served()
    stuck, old_far = [], link.far.dup()

    def strand(frame):
        """Cut the client off, and keep the server's side open with the write in hand."""
        stuck.append(frame)
        link.near.shutdown(socket.SHUT_RDWR)
        until(lambda: len(stuck) > 1)

    link.back = lambda frame: (
        b"" if stuck and frame[3] >= Kind.REQUEST and len(link.connections) < 3 else frame
    )
    link.outward = once(Kind.REQUEST, strand)
    assert master.ask(OPEN) == failure(OPEN, 0x0B)
    assert master.wait_until_served().ask(SHUT) == SHUT
    with old_far, contextlib.suppress(OSError):
        old_far.sendall(stuck[0])
    stuck.append(None)
    assert local.count(local.server, "superseded") == 1
    master.wait_until_served()
    assert device.writes == [SHUT]


def test_a_recorded_session_cannot_be_played_again(local, device, link):
    master = local.start_all(device.url, {"timeout": 10})
    assert master.ask(OPEN) == OPEN
    recorded = [frame for outward, frame in link.seen if outward and frame[3] >= Kind.HELLO]
    with socket.create_connection((HOST, local.ports["plc1"]), 20) as replay:
        replay.sendall(b"".join(recorded))
        until(lambda: local.count(local.server, "bad_confirmation"))
    assert master.ask(read()) == registers(1)
    assert device.writes == [OPEN]
    assert len(link.frames(Kind.HELLO)) == 1


def test_a_replayed_ticket_grants_nothing_and_is_soon_refused(local, device, link, raw):
    local.start_all(device.url)
    [request], [ticket] = link.frames(Kind.MAC_REQUEST), link.frames(Kind.TICKET)

    def replay():
        peer = raw()
        peer.socket.sendall(request + ticket)
        return peer.receive(), peer.receive(), peer.socket.recv(1)

    assert replay()[2] == b""
    with fails_with("too_many_tickets"):
        for _ in range(5):
            replay()
    assert device.heard == []


def test_replaying_tickets_does_not_use_up_their_clients_share(
    local, device, link, raw, monkeypatch
):
    monkeypatch.setattr(limits, "TICKET_ANSWERS", (2, 0))
    local.start_all(device.url)
    peer = raw()
    peer.socket.sendall(link.frames(Kind.MAC_REQUEST)[0] + link.frames(Kind.TICKET)[0])
    assert peer.receive() and peer.receive()
    contact = ServerDialer(
        "plc1", local.client.pool.link, local.client.events, local.client.pool.calls
    )
    assert local.run(contact.verify_host(contact.listed()[0]))
    with fails_with("too_many_tickets"):
        local.run(contact.verify_host(contact.listed()[0]))
