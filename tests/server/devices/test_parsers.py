"""A line never lets its device lose track of where requests begin."""

import pytest
from pytest import approx

from modware.protocol.requests import ANSWERED, NOT_SENT, REFUSED, UNKNOWN
from modware.server.devices.queue import Job
from tests.support.exchanges import rtu
from tests.support.line import ASCII, CONVERTER, RTU, Bench, Client
from tests.support.master import failure, read, registers, write

FIFO, FIFO_REPLY = bytes.fromhex("18 0040"), bytes.fromhex("18 0004 0001 0007")
each_rtu = pytest.mark.parametrize("url", [RTU, CONVERTER])


@pytest.mark.parametrize("reply", [failure(FIFO, 1), failure(FIFO, 2), None])
def test_nothing_follows_a_request_that_the_device_may_not_have_read_to_its_end(reply):
    bench = Bench(max_in_flight=4)
    bench.submit(FIFO)
    bench.submit(read())
    assert len(bench.sent) == 1
    if reply:
        bench.answer(reply)
    bench.run(1.5)
    assert len(bench.sent) == 2 and bench.sent[1].time >= bench.opened[1]


def test_requests_sent_before_such_a_one_still_get_their_replies():
    bench = Bench(max_in_flight=4)
    earlier = bench.submit(read())
    bench.submit(FIFO)
    bench.answer(failure(FIFO, 1))
    bench.answer(registers(7), bench.sent[0])
    bench.run(0.1)
    assert (bench.results[earlier], len(bench.opened)) == ((ANSWERED, registers(7)), 2)


def test_a_device_that_has_the_function_keeps_its_connection_and_its_pipeline():
    bench = Bench(max_in_flight=4)
    bench.submit(FIFO)
    bench.answer(FIFO_REPLY)
    bench.submit(FIFO)
    bench.submit(read())
    bench.answer(failure(FIFO, 2), bench.sent[1])
    bench.run(0.1)
    assert (len(bench.sent), len(bench.opened)) == (3, 1)


def test_a_short_echo_of_a_long_diagnostic_proves_nothing():
    bench = Bench()
    bench.submit(bytes.fromhex("08 0000 0102 0304"))
    bench.answer(bytes.fromhex("08 0000 0102"))
    bench.run(0.1)
    assert len(bench.opened) == 2


def test_a_hidden_write_passes_only_to_a_unit_that_has_shown_the_function_on_this_connection():
    bench = Bench()

    def passes(unit):
        job = Job(Client("hmi", bench), 0, 1, unit, FIFO, bench.now + 9)
        job.hides_write = True
        bench.line.submit(job)
        if job not in bench.results:
            bench.answer(FIFO_REPLY)
        return bench.results[job] != (REFUSED, b"hidden_write")

    assert not passes(1)
    bench.submit(FIFO)
    bench.answer(FIFO_REPLY)
    assert passes(1) and not passes(2)
    bench.hang_up()
    bench.run(1)
    assert not passes(1)


def test_trusted_framing_costs_no_connection():
    bench = Bench(trust_framing=True)
    bench.submit(FIFO)
    bench.answer(failure(FIFO, 1))
    bench.run(1)
    assert len(bench.opened) == 1


def pause_after(bench, pdu, reply, delay=0.0):
    bench.submit(pdu)
    bench.submit(read(), unit=2, master=2)
    if reply:
        bench.run(delay)
        bench.answer(reply)
    bench.run(1.3)
    return bench.sent[1].time - bench.sent[0].time - delay


@each_rtu
@pytest.mark.parametrize(
    ("pdu", "reply", "delay", "pause"),
    [
        (read(), registers(7), 0, 0),
        (read(), registers(7), 0.45, 0),
        (read(), failure(read(), 2), 0, 0),
        (read(), failure(read(), 3), 0.45, 0.7),
        (read(), None, 0, 0.7),
        (FIFO, FIFO_REPLY, 0, 0.7),
        (b"\x0b", b"\x0b\0\0\0\1", 0, 0.7),
    ],
)
def test_a_bus_settles_only_after_what_its_other_units_may_have_missized(
    url, pdu, reply, delay, pause
):
    assert pause_after(Bench(url, timeout=0.5), pdu, reply, delay=delay) == approx(pause, abs=0.01)


@pytest.mark.parametrize(
    ("url", "settings", "pause"),
    [
        (RTU, {"trust_framing": True}, 0.3),
        (RTU, {"settle": 1.2}, 1.2),
        (ASCII, {}, 0.3),
        ("tcp://127.0.0.1", {"settle": 0.6}, 0.9),
    ],
)
def test_the_pause_after_a_timeout_follows_the_settings(url, settings, pause):
    assert pause_after(Bench(url, timeout=0.3, **settings), read(), None) == approx(pause, abs=0.02)


def test_a_run_of_one_function_needs_no_pause_and_starves_nobody():
    bench = Bench(RTU)
    bench.on_write = lambda sent: bench.after(
        0.01, bench.answer, FIFO_REPLY if sent.pdu == FIFO else registers(7)
    )
    download = [bench.submit(FIFO, client="engineer") for _ in range(50)]
    bench.run(0.1)
    assert len(bench.sent) > 5
    poll = bench.submit(read(), patience=1)
    bench.run(3)
    assert {bench.results[job][0] for job in (poll, *download)} == {ANSWERED}


def test_a_late_reply_starts_the_pause_again():
    bench = Bench(RTU, timeout=0.3)
    bench.submit(read())
    bench.submit(read(), unit=2, master=2)
    bench.run(0.55)
    bench.answer(registers(7))
    bench.run(1)
    assert bench.sent[1].time == approx(101.25, abs=0.01)


@each_rtu
def test_two_requests_never_spell_a_write_between_them_however_long_the_pause(url):
    bench, wire = Bench(url), []
    # The write begins at the first one's address, and its CRC is the second's unit and function.
    first = read(0x0106)
    absent, unit, function = next(
        (absent, *crc)
        for absent in range(2, 248)
        if (crc := rtu(1, rtu(absent, first)[3:])[-2:])[0] and 1 <= crc[1] <= 4
    )
    second = read(function=function)
    bench.write = lambda frame, _: wire.append(frame)
    bench.submit(first, unit=absent)
    bench.run(60)
    bench.submit(second, unit=unit)
    bench.run(0.9)
    assert wire == [rtu(absent, first), b"\xff", rtu(unit, second)]


def test_a_request_that_expires_behind_an_absent_device_does_not_blame_the_polling():
    bench = Bench()
    jobs = [bench.submit(read(), patience=1.5) for _ in range(3)]
    bench.run(2.5)
    assert bench.results[jobs[2]] == (NOT_SENT, b"behind_timeouts")
    bench.open = lambda: None  # a connect that hangs
    bench.hang_up()
    job = bench.submit(read(), patience=1.5)
    bench.run(2)
    assert bench.results[job] == (NOT_SENT, b"device_down")


def test_a_reply_to_another_function_is_the_reason_given_and_takes_no_unit_down():
    bench = Bench()
    for _ in range(4):
        job = bench.submit(read())
        bench.run(0.1)
        bench.answer(write(0, 1))
        bench.run(1)
        assert bench.results[job] == (UNKNOWN, b"wrong_function")


@pytest.mark.parametrize("pdu", [read(0, 0), read(0, 126), b"\x0b"])
def test_a_request_that_may_flush_the_next_goes_alone_and_its_refusal_costs_no_connection(pdu):
    bench = Bench(max_in_flight=4)
    bench.submit(pdu)
    bench.submit(read())
    assert len(bench.sent) == 1
    bench.answer(failure(pdu, 3))
    assert (len(bench.sent), len(bench.opened)) == (2, 1)
