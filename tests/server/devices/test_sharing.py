"""`share_reads` and `idle_close`, in memory on a hand-driven clock, and on a paced bus."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from modware.protocol import limits
from modware.protocol.requests import ANSWERED
from tests.support.line import RTU, TCP, Bench
from tests.support.master import failure, read, registers, write
from tests.support.paced import PacedBus
from tests.support.tools import until


def answered_after(bench, seconds):
    numbers = itertools.count(1)
    bench.on_write = lambda sent: bench.after(
        seconds, bench.answer, registers(next(numbers)) if sent.pdu[0] <= 4 else sent.pdu, sent
    )
    return bench


def values(bench, jobs):
    bench.run(10)
    return [int.from_bytes(bench.results[job][1][2:]) for job in jobs]


@pytest.mark.parametrize(
    ("age", "expected"),
    [(None, [1, 2, 3, 4, 5]), (0.0, [1, 2, 2, 3, 4]), (0.5, [1, 1, 1, 1, 2]), (9.0, [1] * 5)],
)
def test_an_answer_serves_whoever_asks_within_its_age(age, expected):
    bench, jobs = answered_after(Bench(share_reads=age), 0.2), []
    for master, pause in enumerate((0.05, 0.05, 0.39, 0.3, 0)):
        jobs.append(bench.submit(read(), master=master))
        bench.run(pause)
    assert values(bench, jobs) == expected


def test_only_identical_reads_of_one_unit_are_shared():
    bench = answered_after(Bench(share_reads=5.0), 0.1)
    jobs = [bench.submit(*asked) for asked in ((read(),), (read(), 2), (read(1),), (read(),))]
    assert values(bench, jobs) == [1, 2, 3, 1]


def test_neither_an_exception_nor_a_queue_nor_an_event_log_is_shared():
    bench = Bench(share_reads=5.0, dialect="enron", trust_framing=True)
    for pdu, reply in (
        (read(), failure(read(), 6)),
        (b"\x18\0\1", b"\x18\0\4\0\1\0\7"),
        (read(32), registers(1)),
    ):
        for job in [bench.submit(pdu) for _ in range(2)]:
            assert job not in bench.results
            bench.answer(reply)
            assert bench.results[job] == (ANSWERED, reply)


def test_one_answer_too_many_makes_the_oldest_be_forgotten():
    bench = answered_after(Bench(share_reads=1000.0), 0)
    for address in (*range(limits.MAX_SHARED_READS + 1), 1, 0):
        bench.submit(read(address))
        bench.run(0)
    assert len(bench.sent) == limits.MAX_SHARED_READS + 2


steps = st.tuples(
    st.sampled_from([0, 0, 0.01, 0.1, 0.4]),  # the pause before it
    st.sampled_from(["read", "read", "read", "other read", "write"]),
    st.sampled_from(["hmi", "historian"]),
    st.integers(1, 2),  # the master
)
delays = st.lists(st.tuples(st.floats(0, 0.2), st.floats(0, 0.2)), min_size=1, max_size=8)


@settings(max_examples=400)
@given(
    st.lists(steps, max_size=25),
    delays,
    st.sampled_from([0.0, 0.15, 5.0]),
    st.sampled_from([(RTU, 1), (TCP, 1), (TCP, 4)]),
)
def test_a_shared_value_is_never_too_old_or_from_before_an_acknowledged_write(
    plan, delays, age, how
):
    """The device answers each read with the number of a sample, and carries out what is in flight
    in any order.
    """
    bench = Bench(how[0], max_in_flight=how[1], share_reads=age, trust_framing=True)
    timing, samples, written = itertools.cycle(delays), [], set()

    def carry_out(sent, rest):
        if sent.pdu[0] == 6:
            written.add(sent.pdu)
        else:
            samples.append((bench.now, sent, set(written)))
        reply = sent.pdu if sent.pdu[0] == 6 else registers(len(samples) - 1)
        bench.after(rest, bench.answer, reply, sent)

    def on_write(sent):
        first, rest = next(timing)
        bench.after(first, carry_out, sent, rest)

    bench.on_write, asked, writes = on_write, [], []
    for number, (pause, what, client, master) in enumerate(plan):
        bench.run(pause)
        if what == "write":
            writes.append(bench.submit(write(0, number), client=client, master=master))
            continue
        known = {job.pdu for job in writes if job in bench.results}
        if how[1] == 1:  # with more in flight, the device itself need not keep a master's order
            known |= {j.pdu for j in writes if (j.owner.name, j.master) == (client, master)}
        job = bench.submit(read(what == "read"), client=client, master=master)
        asked.append((job, bench.now, known))
    bench.run(30)
    assert len(written) == len(writes) == sum(sent.pdu[0] == 6 for sent in bench.sent)
    for job, asked_at, known in asked:
        outcome, reply = bench.results[job]
        sampled_at, sent, seen = samples[int.from_bytes(reply[2:])]
        assert (outcome, sent.pdu) == (ANSWERED, job.pdu)
        assert sampled_at >= asked_at - age - 1e-9 and known <= seen


@pytest.mark.parametrize("order", [(read(), write(0, 1)), (write(0, 1), read())])
def test_a_read_that_was_in_flight_beside_a_write_is_not_shared(order):
    bench = Bench(max_in_flight=2, share_reads=5.0)
    for pdu in order:
        bench.submit(pdu)
    sent = {each.pdu: each for each in bench.sent}
    bench.answer(write(0, 1), sent[write(0, 1)])
    bench.answer(registers(0), sent[read()])
    assert bench.submit(read()) not in bench.results


def test_a_read_behind_its_masters_own_queued_write_gets_no_earlier_answer():
    bench = answered_after(Bench(share_reads=5.0), 0.1)
    bench.submit(read())
    bench.run(1)
    bench.submit(read(9))
    bench.submit(write(0, 1))
    assert values(bench, [bench.submit(read(), master=2), bench.submit(read())]) == [1, 3]


def test_the_rules_apply_to_each_asker(local, device):
    local.enroll_pair()
    local.enroll("historian", "client")
    local.allow("historian", access="read", addresses=["5"])
    master = local.start_all({"url": device.url, "share_reads": 100})
    local.wait_for_session(local.start_client(name="historian"))
    assert [master.ask(read(n)) for n in (0, 5)] == [registers(0)] * 2
    other = local.master("historian")
    assert [other.ask(read(n)) for n in (0, 5)] == [failure(read(), 1), registers(0)]
    assert len(device.heard) == 2 and local.count(local.server, "read_shared") == 1


def test_eight_masters_on_a_slow_bus_get_every_read_from_one_request_per_cycle(local, tmp_path):
    cycles = 5
    with PacedBus(tmp_path) as bus, ThreadPoolExecutor(8) as pool:
        local.start_all({"url": bus.url, "share_reads": 0.5}).wait_until_served()
        masters, before = [local.master() for _ in range(8)], bus.requests
        for _ in range(cycles):
            started = time.monotonic()
            replies = pool.map(lambda master: master.ask(read(0, 100)), masters)
            assert set(replies) == {registers(*[0] * 100)}
            time.sleep(max(0, started + 0.6 - time.monotonic()))
        assert bus.requests - before <= 1.2 * cycles


def test_an_idle_connection_is_closed_and_the_next_request_opens_one():
    bench = answered_after(Bench(idle_close=30.0), 0.1)
    bench.run(20)
    bench.submit(read())
    bench.run(30.09)
    assert bench.is_open
    bench.run(100)
    assert not bench.is_open and len(bench.opened) == 1
    assert values(bench, [bench.submit(read())]) == [2] and len(bench.opened) == 2


def test_a_device_that_was_unreachable_is_tried_until_it_is_back():
    bench = Bench(idle_close=1.0)
    bench.run(2)
    bench.reachable = False
    bench.submit(read())
    bench.run(10)
    bench.reachable = True
    bench.run(10)
    assert not (bench.line.connector.error or bench.is_open)


def test_another_master_can_use_a_one_connection_device_between_polls(local, device):
    master = local.start_all({"url": device.url, "idle_close": 0})
    for _ in range(2):
        assert master.ask(read()) == registers(0)
        until(lambda: all(each.fileno() < 0 for each in device.connections))
    assert local.status(local.server)["devices"][0]["up"]
