"""Streams through Windows proxies. A cut must never look like a clean end."""

import pytest

from tests.support.streams import StreamRig, abort, in_background, noise, read_to_end, send_and_end


@pytest.fixture
def rig(plant):
    plant.on_windows = {"hmi", "plc1"}
    return StreamRig(plant).start()


def test_bytes_half_closes_and_resets_pass_both_ways(rig):
    for order in (1, -1):
        first, second = rig.open()[::order]
        question, answer = noise(3_000_000, 1), noise(3_000_000, 2)
        for sender, receiver, data in ((first, second, question), (second, first, answer)):
            sent = in_background(send_and_end, sender, data)
            assert read_to_end(receiver) == (data, "clean")
            assert sent() is None
        first, second = rig.open()[::order]
        abort(first)
        assert read_to_end(second) == (b"", "reset")


@pytest.mark.parametrize("how", ["kill", "stop"])
@pytest.mark.parametrize("victim", ["client", "server"])
def test_a_cut_session_resets_both_ends(rig, victim, how):
    ends = rig.open()
    getattr(getattr(rig, victim), how)()
    assert [read_to_end(end) for end in ends] == [(b"", "reset")] * 2
