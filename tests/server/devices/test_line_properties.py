"""What holds for every request, whatever the device does."""

import random
from collections import Counter, defaultdict

import pytest

from modware.protocol.requests import ANSWERED, BUSY, NOT_SENT, UNKNOWN
from tests.support.exchanges import wrap
from tests.support.line import ASCII, CONVERTER, RTU, TCP, Bench
from tests.support.master import read, write

SEEDS = 75
KINDS = {
    "tcp": (TCP, {}),
    "tcp pipelined": (TCP, {"max_in_flight": 4}),
    "tcp without ids": (TCP, {"match_transaction": False}),
    "tcp repaired": (TCP, {"repair_length": True}),
    "tcp paced": (TCP, {"request_gap": 0.1, "connect_delay": 0.3}),
    "rtu": (RTU, {}),
    "rtu with echo": (RTU, {"echo": True}),
    "rtu+tcp": (CONVERTER, {}),
    "ascii": (ASCII, {}),
    "ascii with echo": (ASCII, {"echo": True}),
}


def right_reply(pdu):
    """Every request has its own address, and the reply gives it back."""
    return b"\3\2" + pdu[1:3] if pdu[0] == 3 else pdu


class UnreliableDevice:
    """Its bytes stay in order, as on any wire.

    A bus has nothing to tell two replies of one unit apart, so there it keeps to the documented
    limit: a reply comes within timeout + drain, or never. It outlives our connection, though.
    """

    def __init__(self, bench, chance, faults):
        self.bench, self.chance, self.faults = bench, chance, faults
        self.is_bus = bench.settings.url.is_bus
        self.busy_until = 0
        bench.on_write = self.on_write

    def happens(self):
        return self.chance.random() < self.faults

    def on_write(self, sent):
        bench, chance, settings = self.bench, self.chance, self.bench.settings
        if settings.echo:
            bench.after(0, bench.receive, bench.frame(sent.pdu, sent))
        if self.happens():
            bench.after(chance.uniform(0, 1.5), bench.hang_up)
        if self.happens():
            return
        transaction = sent.transaction if settings.match_transaction else 0
        data = wrap(bench.scheme, transaction, sent.unit, right_reply(sent.pdu))
        # An RTU frame that ends in 0 has a good CRC without that byte too. Only a pause ends a
        # vendor reply, so a pause just there cannot be told from the end.
        fragile = bench.scheme == "rtu" and sent.pdu[0] == 0x41 and data.endswith(b"\0")
        if self.happens() and not fragile:
            data = self.spoil(data, sent)
        delay = chance.uniform(0.5, 3) if self.happens() else 0.005
        start = max(bench.now + delay, self.busy_until) - bench.now
        pause = chance.uniform(0, 0.6) if self.happens() and not fragile else 0.001
        if self.is_bus and start + pause >= settings.timeout + settings.drain_time:
            return
        middle, connection = chance.randrange(len(data)), len(bench.opened)
        bench.after(start, self.deliver, connection, data[:middle])
        bench.after(start + pause, self.deliver, connection, data[middle:])
        self.busy_until = bench.now + start + pause + 0.001

    def spoil(self, data, sent):
        bench, chance = self.bench, self.chance
        junk = bytes(chance.randrange(1, 256) for _ in range(chance.randint(1, 12)))
        ways = [junk, junk + data, data + junk]
        if self.is_bus:
            ways.append(data[: chance.randrange(1, len(data))])
        else:
            lengths = (0, 1, 2, 3, 4, 5, 6, 7, 9, 300) if sent.pdu[0] != 0x41 else (0, 300)
            ways.append(data[:4] + chance.choice(lengths).to_bytes(2) + data[6:])
        if not self.is_bus and bench.settings.match_transaction:
            ways.append(data + data)
        if sent.pdu[0] == 3:
            ways.append(bench.frame(b"\3\4\xde\xad\xbe\xef", sent) + data)
        return chance.choice(ways)

    def deliver(self, connection, data):
        if self.is_bus or connection == len(self.bench.opened):
            self.bench.receive(data)


def play(kind, seed, faults):
    url, settings = KINDS[kind]
    chance = random.Random(seed)
    random.seed(seed)  # the back-off's jitter
    bench = Bench(url, queue_size=8 if faults else 99, **settings)
    UnreliableDevice(bench, chance, faults)
    jobs = []
    for number in range(40):
        pdus = [read(number), read(number), write(number, 7)]
        if not settings.get("repair_length"):  # where only a pause ends it, junk would join it
            pdus.append(b"\x41" + number.to_bytes(2))
        patience = chance.choice([0.05, 0.7, 1.5, 6]) if faults else 60
        who = {"client": chance.choice("ab"), "master": chance.randrange(2)}
        jobs.append(bench.submit(chance.choice(pdus), chance.randint(1, 3), patience, **who))
        bench.reachable = chance.random() >= faults / 2
        bench.run(chance.choice([0, 0, 0.01, 0.3, 1.2]))
    bench.reachable = True
    bench.run(15)
    return bench, jobs


@pytest.mark.parametrize("kind", KINDS)
def test_each_request_is_sent_at_most_once_in_order_and_in_time_and_gets_its_own_reply(kind):
    seen = Counter()
    for seed in range(SEEDS):
        bench, jobs = play(kind, seed, faults=(0.05, 0.15, 0.3)[seed % 3])
        assert bench.results.keys() == set(jobs), seed  # the bench refuses a second finish
        sent = {each.pdu: each for each in bench.sent}
        assert len(sent) == len(bench.sent), seed
        order = defaultdict(list)
        for job in jobs:
            outcome, payload = bench.results[job]
            seen[outcome] += 1
            assert (job.pdu in sent) == (outcome in (ANSWERED, UNKNOWN)), seed
            assert outcome != ANSWERED or payload == right_reply(job.pdu), seed
            if job.pdu in sent:
                assert sent[job.pdu].time < job.deadline and sent[job.pdu].unit == job.unit, seed
                assert bench.finished_at[job] < sent[job.pdu].time + 1.1, seed
                order[job.owner, job.master].append(bench.sent.index(sent[job.pdu]))
            else:
                assert bench.finished_at[job] < job.deadline + 0.001, seed
        assert all(places == sorted(places) for places in order.values()), seed

        UnreliableDevice(bench, random.Random(seed), faults=0)
        afterwards = bench.submit(read(99))
        bench.run(1)
        assert bench.results[afterwards] == (ANSWERED, right_reply(read(99))), seed
    assert min(seen[outcome] for outcome in (ANSWERED, UNKNOWN, NOT_SENT)) > SEEDS
    assert seen.keys() <= {ANSWERED, UNKNOWN, NOT_SENT, BUSY}


@pytest.mark.parametrize("kind", KINDS)
def test_a_sound_device_loses_no_request_and_causes_no_complaint(kind):
    bench, jobs = play(kind, seed=0, faults=0)
    assert bench.results == {job: (ANSWERED, right_reply(job.pdu)) for job in jobs}
    assert (bench.notes, len(bench.opened)) == ([], 1)
