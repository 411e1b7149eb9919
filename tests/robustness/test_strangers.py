"""What those who hold no enrolled key can make a service do."""

import contextlib
import threading
from collections import Counter

import pytest

from keyserver.fleet.provision import EnrollmentRequest, enroll_with_token
from modware.errors import Refused
from modware.protocol import codec, control, frames, limits, token
from modware.protocol.crypto import Label, SoftwareKey
from modware.protocol.frames import Kind
from modware.protocol.handshake import encode_refusal
from tests.robustness import raw
from tests.robustness.crowd import connect
from tests.support.middlebox import receive_frame
from tests.support.tools import HOST, key, until

PATIENT = {"timeout": 20}
SERVICES = {"plc1": "server", "keyserver": "keyserver"}


@pytest.fixture
def private_operations(monkeypatch):
    """Those of the services, by label. The test's own are made on the main thread."""
    done = Counter()

    def counted(operation):
        def run(self, label, *arguments):
            if threading.current_thread() is not threading.main_thread() and label != Label.AUDIT:
                done[label] += 1
            return operation(self, label, *arguments)

        return run

    for name in ("sign", "unwrap"):
        monkeypatch.setattr(SoftwareKey, name, counted(getattr(SoftwareKey, name)))
    return done


@pytest.fixture
def start(local, device, monkeypatch):
    """The named rates keep their burst and never refill, so that speed does not matter."""

    def start(*frozen):
        for name in frozen:
            monkeypatch.setattr(limits, name, (getattr(limits, name)[0], 0.0))
        local.enroll_pair()
        local.enroll("panel", "client")
        local.allow("panel")
        local.start_all({"url": device.url, **PATIENT}, PATIENT)
        return local

    return start


def attempt(port, action, *arguments, source=HOST, **options):
    """The code of the refusal, or "ok"."""
    with connect(port, source) as sock:
        try:
            action(sock, *arguments, **options)
        except Refused as refusal:
            return refusal.code
    return "ok"


@pytest.mark.parametrize("target", SERVICES)
def test_repeated_handshakes_cost_no_private_operation(
    start, private_operations, undisturbed, target
):
    site = start()
    port, recorded = site.ports[target], raw.hello("hmi", target)
    with connect(port) as sock:
        recorded_proof = raw.proof(sock, recorded, key("hmi"))

    def replay(sock):
        raw.exchange(sock, Kind.HELLO, recorded.body)
        raw.exchange(sock, Kind.PROOF, recorded_proof)

    def impersonate(sock):
        raw.exchange(sock, Kind.PROOF, raw.proof(sock, raw.hello("hmi", target), key("stranger")))

    private_operations.clear()
    with undisturbed(site), contextlib.ExitStack() as stack:
        abandoned = [stack.enter_context(connect(port)) for _ in range(limits.MAX_STRANGERS + 50)]
        for sock in abandoned:
            sock.sendall(frames.frame(Kind.HELLO, recorded.body))
        until(lambda: site.count(getattr(site, SERVICES[target]), "too_many_strangers"))
        for _ in range(15):
            assert attempt(port, replay) == "bad_confirmation"
            assert attempt(port, impersonate) == "bad_signature"
            assert attempt(port, raw.initiate, "stranger", target) == "unknown_key"
        assert not private_operations
        assert attempt(port, raw.initiate, "panel", target) == "ok"
        assert private_operations == {Label.ATTEST: 1}


def test_refused_strangers_cannot_fill_the_audit_log(start):
    site = start("LOG_REPEATS")
    for _ in range(50):
        assert attempt(site.ports["plc1"], raw.initiate, "stranger", "plc1") == "unknown_key"
    site.stop(site.server)
    refused = [entry for entry in site.audit(event="session") if entry["outcome"] == "refused"]
    assert len(refused) == limits.LOG_REPEATS[0]


def test_a_stranger_cannot_choose_what_is_counted(start):
    site = start()
    with connect(site.ports["plc1"]) as sock:
        raw.exchange(sock, Kind.MAC_REQUEST, raw.MAC_REQUEST)
        with pytest.raises(Refused):
            raw.exchange(sock, Kind.REFUSAL, encode_refusal("bad_tag", "made up"))
    until(lambda: site.count(site.server, "bad_frame"))
    assert not site.count(site.server, "bad_tag")


def test_a_replayed_ticket_is_soon_refused_and_spoils_no_other(
    start, private_operations, undisturbed
):
    site = start("TICKET_REPEATS", "TICKET_ANSWERS")
    port, burst = site.ports["plc1"], limits.TICKET_REPEATS[0]
    recorded, forged = raw.ticket("panel"), raw.ticket("panel", signer="stranger")
    private_operations.clear()
    with undisturbed(site):
        answers = [attempt(port, raw.present, recorded) for _ in range(200)]
        assert {attempt(port, raw.present, forged) for _ in range(100)} == {"forged_ticket"}
    assert answers == ["ok"] * burst + ["too_many_tickets"] * (200 - burst)
    assert private_operations == {Label.WRAP_FOR_SERVER: 1, Label.VERIFY_HOST: 1}
    assert attempt(port, raw.present, raw.ticket("panel")) == "ok"


def test_a_server_answers_only_so_many_tickets_of_one_client(start):
    site = start("TICKET_ANSWERS")
    port, burst = site.ports["plc1"], limits.TICKET_ANSWERS[0]
    answers = [attempt(port, raw.present, raw.ticket("panel")) for _ in range(burst + 1)]
    assert answers == ["ok"] * burst + ["too_many_tickets"]
    assert attempt(port, raw.present, raw.ticket("hmi")) == "ok"


def test_the_keyserver_issues_only_so_many_tickets_to_one_client(start):
    site = start("TICKET_ISSUES")
    asked, codes = limits.TICKET_ISSUES[0] + 1, Counter()
    with connect(site.ports["keyserver"]) as sock:
        session = raw.initiate(sock, "panel", "keyserver")
        for number in range(asked):
            sock.sendall(session.seal_control(codec.encode(raw.ticket_request(number=number))))
        while codes.total() < asked:
            for kind, _, body in session.records.feed(receive_frame(sock)):
                message = kind == Kind.CONTROL and control.decode(body)
                if isinstance(message, control.TicketReply):
                    codes[message.code] += 1
                    sock.sendall(session.records.seal(Kind.HEARTBEAT, bytes(16)))
    assert codes == {"ok": asked - 1, "too_many_tickets": 1}


def test_a_token_id_buys_few_signatures_from_one_address_or_from_many(start, private_operations):
    site = start("JOIN_ATTEMPTS", "TOKEN_ATTEMPTS")
    seen = token.decode(
        enroll_with_token(site.data_dir, EnrollmentRequest("stranger", "client"), 600, "test")
    ).id
    each, total = limits.JOIN_ATTEMPTS[0], limits.TOKEN_ATTEMPTS[0]

    def join_from(source):
        port = site.ports["keyserver"]
        return attempt(port, raw.initiate, "stranger", "keyserver", token=seen, source=source)

    private_operations.clear()
    assert [join_from(HOST) for _ in range(each + 5)] == ["ok"] * each + ["too_many_attempts"] * 5
    answers = [join_from(f"127.0.0.{2 + n}") for n in range(total - each + 1)]
    assert answers == ["ok"] * (total - each) + ["too_many_attempts"]
    assert private_operations == {Label.ATTEST: total}
    assert attempt(site.ports["keyserver"], raw.initiate, "panel", "keyserver") == "ok"


@pytest.mark.parametrize("target", SERVICES)
def test_one_name_holds_only_so_many_sessions(start, monkeypatch, target):
    monkeypatch.setattr(limits, "MAX_SESSIONS_PER_NAME", 3)
    site = start()
    port = site.ports[target]
    with contextlib.ExitStack() as stack:
        for lane in (b"a", b"b", b"c"):
            raw.initiate(stack.enter_context(connect(port)), "panel", target, lane=lane)
        assert attempt(port, raw.initiate, "panel", target, lane=b"d") == "too_many_sessions"
        assert attempt(port, raw.initiate, "hmi", target) == "ok"
        assert attempt(port, raw.initiate, "panel", target, lane=b"a") == "ok"  # it restarted


@pytest.mark.parametrize("target", SERVICES)
def test_one_name_cannot_fill_the_queue_for_the_private_key(start, monkeypatch, target):
    site = start()
    port, sign, released = site.ports[target], SoftwareKey.sign, threading.Event()

    def slow(self, label, *arguments):
        if label == Label.ATTEST:
            released.wait(30)
        return sign(self, label, *arguments)

    monkeypatch.setattr(SoftwareKey, "sign", slow)
    service = getattr(site, SERVICES[target])
    with contextlib.ExitStack() as stack:
        stack.callback(released.set)
        for _ in range(limits.MAX_SESSIONS_PER_NAME + 1):
            assert not site.count(service, "too_many_handshakes")
            sock = stack.enter_context(connect(port))
            proof = raw.proof(sock, raw.hello("panel", target), key("panel"))
            sock.sendall(frames.frame(Kind.PROOF, proof))
        until(lambda: site.count(service, "too_many_handshakes") == 1)
    until(lambda: attempt(port, raw.initiate, "panel", target) == "ok")
