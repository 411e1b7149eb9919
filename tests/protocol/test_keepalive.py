"""Link times between two sessions in memory, on a hand-driven clock."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from modware.errors import LinkError
from modware.protocol import codec, control, limits
from modware.protocol.frames import Kind
from modware.protocol.session import DATA, Session
from modware.protocol.times import LinkTimes, larger
from tests.support.ends import handshake
from tests.support.errors import fails_with

KEYS = handshake()[0]
TICK = limits.HEARTBEAT / 2
METERED = LinkTimes(100.0, 30.0)


class Link:
    """`older` names an end that skips `link_times`, as a release without them does."""

    def __init__(self, client=None, server=None, delay=0.0, older=None):
        self.now, self.delay, self.stalled_until, self._older = 0.0, delay, 0.0, older
        self.ends = {
            "client": Session(KEYS, True, DATA, 0),
            "server": Session(KEYS, False, DATA, 0),
        }
        self.heartbeats, self._travelling = [], []
        self.declare("client", client or LinkTimes())
        self.declare("server", server or LinkTimes())

    def declare(self, end, times):
        self._send(end, self.ends[end].declare(times, self.now))

    def _send(self, end, data):
        if data:
            other = "server" if end == "client" else "client"
            self._travelling.append((self.now + self.delay, other, data))

    def _deliver(self, end, data):
        session = self.ends[end]
        for kind, _, plaintext in session.records.feed(data):
            session.heard = self.now
            if kind == Kind.HEARTBEAT:
                self.heartbeats.append(self.now)
                self._send(end, session.on_heartbeat(plaintext, self.now))
            elif kind == Kind.CONTROL and end != self._older:
                told = control.decode(plaintext)
                self._send(
                    end, session.on_times(LinkTimes(told.heartbeat, told.patience), self.now)
                )

    def run(self, seconds):
        for _ in range(math.ceil(seconds / TICK)):
            self.now += TICK
            for end, session in self.ends.items():
                self._send(end, session.tick(self.now))
            while self._travelling and max(self._travelling[0][0], self.stalled_until) <= self.now:
                self._deliver(*self._travelling.pop(0)[1:])


@pytest.mark.parametrize("declared_at", ["client", "server"])
def test_an_idle_link_carries_one_heartbeat_and_its_echo_per_period(declared_at):
    link = Link(**{declared_at: METERED})
    link.run(5)
    link.heartbeats.clear()
    link.run(5 * METERED.heartbeat)
    assert len(link.heartbeats) == 2 * 5


def test_a_session_takes_the_larger_of_each_value():
    link = Link(LinkTimes(100.0, 5.0), LinkTimes(20.0, 30.0))
    link.run(1)
    assert {(e.keepalive.heartbeat, e.keepalive.patience) for e in link.ends.values()} == {
        (100, 30)
    }


@pytest.mark.parametrize(("newer", "older"), [("client", "server"), ("server", "client")])
def test_an_older_peer_keeps_getting_heartbeats_at_the_default_rate(newer, older):
    link = Link(**{newer: METERED}, older=older)
    link.run(60)
    assert link.now - link.ends[older].heard <= limits.HEARTBEAT


@settings(max_examples=30)
@given(
    heartbeat=st.sampled_from([0.0, 5.0, 60.0]),
    delay=st.floats(0, 3),
    quiet=st.floats(0, 70),
    stall=st.floats(0, 20),
)
def test_no_stall_within_the_patience_ends_a_session(heartbeat, delay, quiet, stall):
    times = LinkTimes(heartbeat, 30.0)
    link = Link(times, times, delay)
    link.run(quiet)
    link.stalled_until = link.now + stall
    link.run(stall + heartbeat + 10)
    assert link.ends["client"].heard >= link.stalled_until


def test_both_ends_give_up_a_dead_link_after_a_heartbeat_and_a_patience():
    link = Link(METERED)
    link.run(1)
    for session in link.ends.values():
        now = session.heard
        with fails_with("silent"):
            while now < 1000:
                now += TICK
                session.tick(now)
        assert now - session.heard == pytest.approx(130, abs=2 * TICK)


def test_bytes_that_make_no_record_count_as_life_only_for_a_while():
    link = Link(METERED)
    link.run(1)
    server, now = link.ends["server"], link.now
    with pytest.raises(LinkError):
        while now < 1000:
            server.keepalive.arriving = now = now + TICK
            server.tick(now)
    most = 2 * METERED.heartbeat + limits.PATIENT_STEPS * METERED.patience
    assert now - server.heard == pytest.approx(most, abs=2 * TICK)


def test_lowering_the_times_on_a_slow_link_does_not_end_the_session():
    link = Link(server=METERED, delay=1.0)
    link.run(50)
    link.declare("server", LinkTimes())
    link.run(60)
    assert link.ends["client"].keepalive.heartbeat == limits.HEARTBEAT


def test_a_peer_cannot_declare_more_than_the_limits():
    link = Link(LinkTimes(1e9, 1e9))
    link.run(1)
    keepalive = link.ends["server"].keepalive
    assert (keepalive.heartbeat, keepalive.patience) == (limits.MAX_HEARTBEAT, limits.MAX_PATIENCE)
    assert larger(None) == LinkTimes()


@pytest.mark.parametrize("value", [-1.0, math.nan, math.inf])
def test_a_time_that_is_no_time_is_refused(value):
    with fails_with("bad_message"):
        control.decode(codec.encode(control.SetTimes(value)))


def test_a_fresh_sample_wins_back_what_the_quiet_cost_and_is_never_late():
    link = Link(LinkTimes(600.0, 30.0))
    link.run(590)
    client, server = link.ends.values()
    assert server.clock(link.now) - client.peer_clock(link.now) > 0.5e6
    assert client.clock_doubt(link.now) > 0.5
    link._deliver("server", client.ping(link.now))
    link._deliver(*link._travelling.pop()[1:])
    assert 0 <= server.clock(link.now) - client.peer_clock(link.now) < 1000
