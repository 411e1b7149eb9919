"""The dispatcher in memory, with a hand-driven clock and a signer that the test completes."""

import asyncio
from types import SimpleNamespace

import pytest

from modware.client.sessions import dispatcher as module
from modware.client.sessions.dispatcher import Dispatcher
from modware.client.sessions.request import Request
from modware.errors import LinkError
from modware.protocol import requests
from modware.protocol.frames import Kind
from modware.protocol.requests import ANSWERED, NOT_SENT, PRIVATE, UNKNOWN
from modware.runtime.events import Events
from tests.support.ends import sessions
from tests.support.master import read, write
from tests.support.tools import key


class Bench:
    """Stands for the dispatcher's server and for its masters."""

    present, origin = True, "192.0.2.20:50312"

    def __init__(self, monkeypatch):
        self.now, self.signing, self.arrived, self.hung_up = 0.0, [], [], False
        monkeypatch.setattr(module, "monotonic", lambda: self.now)
        monkeypatch.setattr(module, "in_key_thread", self._start_signing)
        monkeypatch.setattr(module, "Alarm", lambda _: SimpleNamespace(at=0))
        self.dispatcher = Dispatcher("hmi", "plc1", Events(), lambda: None)
        self.dispatcher.sign_writes = True
        self.attach()

    def attach(self):
        self.session, self._server = sessions()
        self.dispatcher.connection = SimpleNamespace(
            session=self.session, congested=False, send=self.send, send_soon=self.send
        )
        self.dispatcher.budget = 1000
        self.dispatcher.sign_with(key("hmi"))
        self.dispatcher.drain()

    def _start_signing(self, *_):
        self.signing.append(asyncio.Future())
        return self.signing[-1]

    async def sign(self, seconds=0.0):
        self.now += seconds
        self.signing.pop().set_result(bytes(384))
        await asyncio.sleep(0)

    def send(self, record):
        for kind, _, body in self._server.records.feed(record):
            if kind == Kind.REQUEST:
                self.arrived.append(requests.decode_request(body)[4])

    def submit(self, master, pdu):
        request = Request(self, master, b"", 1, pdu, self.now, self.now + 1.5)
        self.dispatcher.submit(request)
        return request

    def answer(self, flags=0):
        response = requests.encode_response(0, ANSWERED, flags, b"\3\0")
        record = self._server.records.respond(min(self._server.records.outstanding), response)
        for _, request, body in self.session.records.feed(record):
            self.dispatcher.on_response(request, body, self.now)

    def on_outcome(self, request, now):
        pass

    def hang_up(self):
        self.hung_up = True


@pytest.fixture
def bench(monkeypatch):
    return Bench(monkeypatch)


async def test_a_write_that_is_being_signed_holds_up_its_own_master_only(bench):
    for master, pdu in ((1, write(0, 1)), (1, read(1)), (2, read(2))):
        bench.submit(master, pdu)
    assert bench.arrived == [read(2)]
    await bench.sign()
    assert bench.arrived == [read(2), write(0, 1), read(1)]


async def test_a_slow_signer_spends_its_time_on_writes_that_can_still_arrive(bench):
    writes = [bench.submit(master, write(0, master)) for master in range(8)]
    for _ in range(3):
        await bench.sign(0.4)
    assert bench.arrived == [request.pdu for request in writes[:3]]
    assert [request.done and request.outcome for request in writes[3:]] == [NOT_SENT] * 5
    assert not bench.signing


async def test_one_very_slow_signature_does_not_bar_later_writes(bench):
    bench.submit(1, write(0, 1))
    await bench.sign(60)
    bench.submit(1, write(0, 2))
    await bench.sign()
    assert bench.arrived[-1] == write(0, 2)


async def test_what_was_sent_is_never_sent_again_and_what_was_not_is_signed_anew(bench):
    sent, waiting = bench.submit(1, read()), bench.submit(1, write(0, 1))
    bench.dispatcher.detach(LinkError("closed", "cut"))
    bench.attach()
    await bench.sign()
    assert (sent.done, sent.outcome, waiting.done, bench.arrived) == (
        True,
        UNKNOWN,
        False,
        [read()],
    )
    await bench.sign()
    assert bench.arrived == [read(), write(0, 1)]


async def test_a_master_that_lost_its_own_device_connection_sends_nothing_on_the_next(bench):
    bench.submit(1, read())
    bench.answer(PRIVATE)
    waiting = bench.submit(1, write(0, 1))
    bench.dispatcher.detach(LinkError("closed", "cut"))
    bench.attach()
    await bench.sign()
    assert bench.hung_up and waiting.done and waiting.outcome == NOT_SENT
    assert bench.arrived == [read()] and not bench.signing
