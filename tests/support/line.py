"""A Line in memory. The test is its port and its clock."""

import collections
import heapq
import itertools
import math
from typing import NamedTuple

from modware.endpoints.url import EndpointUrl
from modware.runtime.events import ReplyStats
from modware.server.devices.line import Line
from modware.server.devices.queue import Job
from modware.server.devices.settings import DeviceSettings
from tests.support.exchanges import unwrap, wrap

TCP, CONVERTER = "tcp://127.0.0.1", "rtu+tcp://127.0.0.1"
RTU, ASCII = "rtu:///dev/ttyS0?baud=115200", "ascii:///dev/ttyS0?baud=115200"


class Sent(NamedTuple):
    time: float
    transaction: int
    unit: int
    pdu: bytes


class Client:
    def __init__(self, name, bench):
        self.name, self._bench = name, bench

    def finish(self, job, outcome, payload):
        assert job not in self._bench.results, "a job was finished twice"
        self._bench.results[job] = (outcome, payload)
        self._bench.finished_at[job] = self._bench.now
        self._bench.on_finish(job)


class Bench:
    """It wakes the line only when asked to, so a forgotten alarm shows as a hang."""

    def __init__(self, url=TCP, **settings):
        self.counts = collections.Counter()
        self.settings = DeviceSettings(EndpointUrl(url), **settings)
        self.scheme = self.settings.url.framing.replace("mbap", "tcp")
        self.now = 100.0
        self.sent, self.notes, self.opened = [], [], []
        self.results, self.finished_at = {}, {}
        self.reachable, self.is_open, self.has_ended = True, False, False
        self.on_write = self.on_finish = lambda _: None
        self._alarm, self._agenda, self._order = math.inf, [], itertools.count()
        self._clients, self._attempt = {}, None
        self.line = Line(self.settings, self, lambda: self.now, self, ReplyStats())
        self.line.wake()
        self.run(0)

    # What the line calls

    def open(self):
        assert not self.is_open and not self._attempt, "a second connection"
        attempt = self._attempt = object()
        self.opened.append(self.now)

        def complete():
            if self._attempt is attempt:
                self._attempt, self.is_open = None, self.reachable
                self.line.connected() if self.reachable else self.line.connect_failed("refused")

        self.after(0, complete)

    def write(self, frame, soon):
        assert self.is_open
        self.sent.append(Sent(self.now, *unwrap(self.scheme, frame)))
        self.on_write(self.sent[-1])

    def drop(self):
        self.is_open, self._attempt = False, None

    def switch_address(self):
        """It has only one."""

    timed_out = switch_address

    def wake_at(self, when):
        self._alarm = min(self._alarm, max(when, self.now + 1e-6))

    def ended(self):
        self.has_ended = True

    def note(self, code, _subject, message, **_):
        self.notes.append((code, message))

    # What the test calls

    def after(self, seconds, action, *arguments):
        heapq.heappush(self._agenda, (self.now + seconds, next(self._order), action, arguments))

    def run(self, seconds):
        end = self.now + seconds
        while (due := min(self._alarm, self._agenda[0][0] if self._agenda else math.inf)) <= end:
            self.now = max(self.now, due)
            if due == self._alarm:
                self._alarm = math.inf
                self.line.wake()
            else:
                *_, action, arguments = heapq.heappop(self._agenda)
                action(*arguments)
        self.now = end

    def submit(self, pdu, unit=1, patience=60, client="hmi", master=1):
        owner = self._clients.setdefault(client, Client(client, self))
        job = Job(owner, 0, master, unit, pdu, self.now + patience)
        self.line.submit(job)
        return job

    def frame(self, pdu, sent=None):
        """A reply to a request, by default the last."""
        sent = sent or self.sent[-1]
        return wrap(self.scheme, sent.transaction, sent.unit, pdu)

    def receive(self, data):
        if self.is_open and data:
            self.line.received(data)

    def answer(self, pdu, sent=None):
        self.receive(self.frame(pdu, sent))

    def hang_up(self):
        if self.is_open:
            self.line.lost()

    def said(self, code):
        return [message for noted, message in self.notes if noted == code]
