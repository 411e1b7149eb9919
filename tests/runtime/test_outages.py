from modware.protocol.limits import OUTAGE_MEMORY
from modware.runtime.outages import Outages


def failing_at(*times):
    outages = Outages()
    for now in times:
        outages.failed(9, "device_timeout", now)
    return outages


def test_three_failures_in_a_row_are_an_outage_and_one_answer_ends_it():
    assert failing_at(0, 1).causes(2) == {}
    outages = failing_at(0, 1, 2)
    assert outages.causes(2) == {9: "device_timeout"}
    outages.answered(9)
    assert outages.causes(2) == {}


def test_a_unit_that_nobody_asks_for_is_forgotten():
    outages = failing_at(0, 1, 2, 3)
    assert outages.causes(3 + OUTAGE_MEMORY - 0.1) and not outages.causes(3 + OUTAGE_MEMORY)
    assert not failing_at(0, 1, 2, 900).causes(900 + OUTAGE_MEMORY)


def test_a_unit_that_is_polled_slowly_is_not_forgotten_between_polls():
    assert failing_at(0, 300, 600).causes(899)
