"""Queueing, pacing and matching, on a clock that the test moves."""

import itertools

import pytest
from msgspec.structs import replace
from pytest import approx

from modware.protocol import limits
from modware.protocol.requests import ANSWERED, BUSY, NOT_SENT, UNKNOWN
from tests.support.line import ASCII, CONVERTER, RTU, TCP, Bench
from tests.support.master import read, registers, write

W = write(0x10, 42)
TIMED_OUT = (UNKNOWN, b"device_timeout")
each_bus = pytest.mark.parametrize("url", [RTU, ASCII, CONVERTER])


def answering(bench, *units, delay=0.01):
    """These units answer a read with its address."""

    def on_write(sent):
        if sent.unit in units:
            bench.after(delay, bench.answer, b"\3\2" + sent.pdu[1:3], sent)

    bench.on_write = on_write
    return bench


def addresses(bench):
    return [int.from_bytes(sent.pdu[1:3]) for sent in bench.sent]


def gaps(times):
    return [later - earlier for earlier, later in itertools.pairwise(times)]


# The queue


def test_clients_take_turns_and_each_keeps_its_order():
    bench = answering(Bench(), 1)
    for address in range(4):
        bench.submit(read(address), client="historian")
    for address in (10, 11):
        bench.submit(read(address), client="hmi")
    bench.run(1)
    assert addresses(bench) == [0, 1, 10, 2, 11, 3]


def test_a_full_queue_turns_away_only_its_own_client():
    bench = Bench(queue_size=2)
    *_, surplus = [bench.submit(read(), client="historian") for _ in range(4)]
    bench.submit(read())
    assert bench.results == {surplus: (BUSY, b"queue_full")}
    assert "queue_size" in bench.said("queue_full")[0]


def test_a_request_that_outwaits_its_deadline_fails_then_and_is_never_sent():
    bench = Bench()
    bench.submit(read())
    late = bench.submit(W, patience=0.3)
    bench.run(5)
    assert bench.results[late] == (NOT_SENT, b"deadline_passed")
    assert bench.finished_at[late] == approx(100.3)
    assert len(bench.sent) == 1


def test_the_deadline_is_checked_even_when_no_alarm_has_rung():
    bench = Bench()
    stale = bench.submit(W, patience=0)
    bench.submit(read())
    queued = bench.submit(W, patience=0.3)
    bench.now += 0.5  # the process was stalled
    bench.answer(registers(1))
    assert bench.results[stale] == bench.results[queued] == (NOT_SENT, b"deadline_passed")
    assert [sent.pdu for sent in bench.sent] == [read()]


def test_max_in_flight_allows_that_many_and_replies_in_any_order():
    bench = Bench(max_in_flight=3)
    jobs = [bench.submit(read(n)) for n in range(4)]
    assert len(bench.sent) == 3
    for n in (2, 0, 3, 1):
        bench.answer(registers(n), bench.sent[n])
    assert [bench.results[job] for job in jobs] == [(ANSWERED, registers(n)) for n in range(4)]


def test_a_stopping_line_sends_nothing_more_but_takes_the_reply_on_its_way():
    bench = Bench()
    flying, queued = bench.submit(W), bench.submit(W)
    bench.line.stop_taking()
    bench.answer(W)
    after = bench.submit(W)
    assert [bench.results[job][0] for job in (flying, queued, after)] == [0, NOT_SENT, NOT_SENT]
    assert len(bench.sent) == 1


# Pacing


def test_connect_delay_applies_to_every_new_connection():
    bench = answering(Bench(connect_delay=3), 1)
    bench.submit(read())
    bench.run(10)
    bench.hang_up()
    bench.submit(read())
    bench.run(10)
    assert [sent.time for sent in bench.sent] == approx([103, 113])


def test_request_gap_counts_from_a_reply_a_timeout_or_a_lost_connection():
    bench = Bench(request_gap=0.5)
    for master in range(4):
        bench.submit(read(), master=master)
    bench.after(0.2, bench.answer, registers(1))
    bench.after(2.3, bench.hang_up)
    bench.run(3)
    assert [sent.time for sent in bench.sent] == approx([100, 100.7, 102.2, 102.8])


@pytest.mark.parametrize(
    ("query", "pause"),
    [
        ("baud=9600", 3.5 * 11 / 9600),
        ("baud=19200&parity=none", 3.5 * 10 / 19200),
        ("baud=38400", 0.00175),
    ],
)
def test_a_bus_is_left_quiet_between_frames_and_after_noise(query, pause):
    bench = answering(Bench(f"rtu:///dev/ttyS0?{query}"), 1, delay=0.1)
    bench.receive(b"\xff")
    bench.submit(read())
    bench.submit(read())
    bench.run(1)
    assert [sent.time - 100 for sent in bench.sent] == approx([pause, 0.1 + 2 * pause])


def test_the_timeout_allows_for_the_time_on_a_slow_line():
    bench = Bench("rtu:///dev/ttyS0?baud=1200")
    job = bench.submit(read(0, 125))
    bench.run(9)
    assert bench.finished_at[job] - 100 == approx(1 + (8 + 255) * 11 / 1200)


def test_a_timeout_names_the_settings_that_could_explain_it():
    bench = Bench()
    bench.submit(read())
    bench.run(10)
    bench.submit(read())
    bench.submit(read())
    bench.answer(registers(1))
    bench.run(2)
    after_connect, after_reply = bench.said("device_timeout")
    assert "connect_delay" in after_connect and "request_gap" not in after_connect
    assert "request_gap" in after_reply and "connect_delay" not in after_reply


# Late and wrong replies


def test_a_late_reply_is_dropped_without_holding_up_the_next_request():
    bench = Bench()
    first, second = bench.submit(read()), bench.submit(read())
    bench.run(1.001)
    bench.receive(bench.frame(registers(1), bench.sent[0]) + bench.frame(registers(2)))
    assert bench.results == {first: TIMED_OUT, second: (ANSWERED, registers(2))}
    assert len(bench.said("late_reply")) == len(bench.opened) == 1


def test_only_so_many_timed_out_ids_stay_reserved():
    bench = answering(Bench(probe_interval=0), 1)
    for _ in range(limits.MAX_LATE_REPLIES + 1):
        bench.submit(read(), unit=2)
        bench.submit(read(), unit=1)
        bench.run(2)
    bench.answer(registers(1), bench.sent[0])
    bench.answer(registers(1), bench.sent[2])
    assert [code for code, _ in bench.notes[-2:]] == ["stray_reply", "late_reply"]


@each_bus
def test_a_unit_rests_after_a_timeout_while_other_masters_go_on(url):
    bench = answering(Bench(url), 2)
    bench.submit(read(0))
    bench.submit(read(1))
    bench.submit(read(2), unit=2)  # behind its own master's request
    bench.submit(read(3), unit=2, master=2)
    bench.run(1.9)
    assert addresses(bench) == [0, 3]
    bench.run(2)
    assert addresses(bench) == [0, 3, 1, 2]
    assert bench.sent[2].time == approx(102, abs=0.01)


@each_bus
def test_the_late_reply_ends_the_rest(url):
    bench = Bench(url, settle=0)
    bench.submit(read())
    bench.run(1.2)
    second = bench.submit(read())
    bench.answer(registers(1))
    bench.run(0.01)
    bench.answer(registers(2))
    assert bench.results[second] == (ANSWERED, registers(2))


@each_bus
@pytest.mark.parametrize("cause", ["wrong reply", "lost connection", "reload"])
def test_a_request_that_failed_early_keeps_its_reply_from_the_next(url, cause):
    bench = Bench(url, settle=0)
    first, second = bench.submit(read()), bench.submit(read())
    if cause == "wrong reply":
        bench.answer(registers(8, 9))
    elif cause == "lost connection":
        bench.hang_up()
    else:
        bench.line.configure(replace(bench.settings, check_replies=False))
    bench.run(1.9)
    bench.answer(registers(1), bench.sent[0])
    bench.run(0.2)
    bench.answer(registers(2))
    assert bench.results[first][0] == UNKNOWN
    assert bench.results[second] == (ANSWERED, registers(2))


def test_without_ids_tcp_reconnects_after_a_timeout_and_goes_on_at_once():
    bench = Bench(match_transaction=False)
    bench.submit(read())
    bench.submit(read())
    bench.run(1.1)
    assert len(bench.opened) == 2
    assert bench.sent[1].time - bench.opened[1] < 0.001


def test_half_a_late_reply_costs_the_connection_and_not_the_next_request():
    bench = Bench()
    bench.submit(read(0, 9))
    bench.run(2)
    bench.receive(bench.frame(registers(*range(9)))[:12])
    job = answering(bench, 1).submit(read(5))
    bench.run(1)
    assert bench.results[job] == (ANSWERED, registers(5))
    assert (len(bench.sent), len(bench.opened)) == (2, 2)


def test_an_overstated_vendor_reply_times_out_and_names_repair_length():
    bench = Bench()
    job = bench.submit(b"\x41")
    bench.receive(bench.frame(b"\x41\1\2")[:-1])
    bench.run(2)
    assert (bench.results[job], len(bench.opened)) == (TIMED_OUT, 2)
    assert "repair_length" in bench.said("device_timeout")[0]


def test_a_vendor_reply_is_kept_when_the_device_closes_behind_it():
    bench = Bench()
    job = bench.submit(b"\x41")
    bench.answer(b"\x41\1")
    bench.hang_up()
    assert bench.results[job] == (ANSWERED, b"\x41\1")


def test_a_request_with_the_exception_bit_cannot_upset_the_line():
    bench = Bench()
    job = bench.submit(b"\x83")
    bench.answer(registers(1))
    assert bench.results[job] == (UNKNOWN, b"wrong_reply")


@pytest.mark.parametrize("url", [TCP, CONVERTER])
def test_a_flood_costs_the_connection(url):
    bench = Bench(url)
    job = bench.submit(read())
    bench.receive(b"\xff" * 65536)
    assert (bench.results[job], bench.is_open) == ((UNKNOWN, b"device_flood"), False)


# Dead units and connections


def test_a_dead_unit_fails_fast_is_probed_now_and_then_and_comes_back():
    bench = answering(Bench(RTU, drain=0), 1)
    for _ in range(200):
        job = bench.submit(read(), unit=2, patience=0.09)
        bench.run(0.1)
    assert bench.results[job] == (NOT_SENT, b"unit_down")
    assert gaps([sent.time for sent in bench.sent]) == approx([1, 1, 6, 6], abs=0.15)
    answering(bench, 1, 2).run(5)
    jobs = [bench.submit(read(), unit=2) for _ in range(3)]
    bench.run(1)
    assert [bench.results[job][0] for job in jobs] == [ANSWERED] * 3
    assert len(bench.said("unit_back")) == 1


@pytest.mark.parametrize("url", [TCP, RTU, CONVERTER])
def test_what_is_queued_for_a_unit_fails_once_it_is_down(url):
    bench = answering(Bench(url), 1)
    jobs = [bench.submit(read(), unit) for _ in range(5) for unit in (2, 1)]
    bench.run(10)
    assert [bench.results[job][0] for job in jobs[::2]] == [UNKNOWN] * 3 + [NOT_SENT] * 2
    assert [bench.results[job][0] for job in jobs[1::2]] == [ANSWERED] * 5


def test_a_connection_is_replaced_only_when_no_unit_answers():
    bench = answering(Bench(probe_interval=0), 1)
    for unit in (2, 3, 1, 2, 3, 1, 2, 3):
        bench.submit(read(), unit)
    bench.run(10)
    assert len(bench.opened) == 1
    bench.submit(read(), 4)
    bench.run(2)
    assert len(bench.opened) == 2


def test_attempts_back_off_with_jitter_up_to_a_few_seconds():
    bench = Bench()
    bench.run(5)
    bench.reachable = False
    bench.hang_up()
    bench.run(120)
    waits = gaps(bench.opened[1:])
    assert bench.opened[1] == 105 and waits[0] <= limits.RETRY_FIRST
    assert all(limits.RETRY_IDLE / 2 <= wait <= limits.RETRY_IDLE for wait in waits[8:])
    assert len({round(wait, 3) for wait in waits[8:]}) > 10
    job = bench.submit(W)
    bench.run(limits.RETRY_WANTED)
    assert bench.results[job] == (NOT_SENT, b"device_down")


def test_a_device_that_turns_each_connection_away_is_reported_and_not_hammered():
    bench = Bench()
    for _ in range(1000):
        bench.hang_up()
        bench.run(0.01)
    assert len(bench.opened) < 20
    assert "disconnect the other master" in bench.said("device_unreachable")[0]


def test_a_private_line_never_reconnects():
    bench = Bench(shared=False)
    flying, queued = bench.submit(W), bench.submit(W)
    bench.hang_up()
    later = bench.submit(W)
    bench.run(70)
    assert [bench.results[job][0] for job in (flying, queued, later)] == [
        UNKNOWN,
        *[NOT_SENT] * 2,
    ]
    assert (bench.has_ended, len(bench.opened)) == (True, 1)


def test_a_line_that_is_closed_from_inside_a_failure_stays_closed():
    bench = Bench(match_transaction=False)
    bench.on_finish = lambda _: bench.line.close()
    bench.submit(W)
    bench.run(10)
    assert (bench.is_open, len(bench.opened)) == (False, 1)


# Broadcasts


@each_bus
def test_a_broadcast_is_sent_once_and_holds_the_bus_for_the_turnaround(url):
    bench = answering(Bench(url, broadcast=True, turnaround=0.2), 1)
    several = bytes.fromhex("10 0001 0001 02 0007")
    job = bench.submit(several, unit=0)
    bench.submit(read())
    bench.run(5)
    assert bench.results[job] == (ANSWERED, several[:5])
    assert [sent.unit for sent in bench.sent] == [0, 1]
    assert 0.2 <= bench.sent[1].time - 100 < 0.21


def test_the_turnaround_outlasts_the_connection():
    bench = Bench(CONVERTER, broadcast=True, turnaround=0.5, settle=0)
    job = bench.submit(W, unit=0)
    bench.submit(read())
    bench.hang_up()
    bench.run(1)
    assert (bench.results[job][0], bench.sent[1].time) == (UNKNOWN, approx(100.5))


@each_bus
@pytest.mark.parametrize(("pdu", "broadcast"), [(W, False), (read(), True), (b"\x41", True)])
def test_nothing_else_goes_to_unit_0_of_a_bus(url, pdu, broadcast):
    bench = Bench(url, broadcast=broadcast)
    job = bench.submit(pdu, unit=0)
    assert (bench.results[job], bench.sent) == ((NOT_SENT, b"no_broadcast"), [])
    assert "broadcast = true" in bench.said("no_broadcast")[0]
