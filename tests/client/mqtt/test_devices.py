"""Devices that bend the standard. The expected words are those of openmmg 0.3.0."""

from pathlib import Path

import pytest

from tests.support.broker import tcp
from tests.support.tools import until

MANUAL = (Path(__file__).parents[3] / "docs" / "mqtt.md").read_text()


def with_length(heard, pdu, surplus):
    frame = heard.reply(bytes.fromhex(pdu))
    return frame[:4] + (len(frame) - 6 + surplus).to_bytes(2) + frame[6:]


@pytest.mark.parametrize(
    ("asked", "reply"),
    [
        ("3 1 2", "03 02 0001"),
        ("3 1 2", "04 04 0001 0002"),
        ("3 1 2", "03 ff" + "00" * 400),
        ("3 1 2", "03 02 0001 0002"),
        ("16 1 2 1,2", "10 0000 0001"),
    ],
    ids=["short", "function", "long", "length", "count"],
)
def test_a_reply_that_does_not_fit_the_request_is_invalid_data(rig, device, asked, reply):
    rig.restart_server(timeout=1)
    controller = rig.start()
    device.script = lambda heard: heard.reply(bytes.fromhex(reply))
    assert controller.ask(tcp(1, asked)) == "1 ERROR: Invalid data"


@pytest.mark.parametrize(
    ("asked", "reply", "surplus", "key", "value", "result"),
    [
        ("6 1 7", "06 0000 0000", 0, "check_replies", False, "OK"),
        ("3 1 2", "03 04 0001 0002", -1, "repair_length", True, "OK 1 2"),
    ],
)
def test_the_setting_that_the_manual_names_lets_a_sloppy_reply_through(
    rig, device, asked, reply, surplus, key, value, result
):
    controller = rig.start()
    device.script = lambda heard: with_length(heard, reply, surplus)
    assert controller.ask(tcp(1, asked)) == "1 ERROR: Invalid data"
    assert f"`{key} = {str(value).lower()}`" in MANUAL
    rig.restart_server(**{key: value})
    until(lambda: controller.ask(tcp(2, asked)) == f"2 {result}")


def test_after_three_timeouts_the_unit_is_refused_until_the_next_probe(rig, device):
    rig.restart_server(timeout=0.2, probe_interval=60)
    controller = rig.start()
    device.script = lambda heard: None if heard.pdu[2] else device.answer(heard)
    for _ in range(3):
        assert controller.ask(tcp(1, "3 2 1")) == "1 ERROR: Connection timed out"
        until(lambda: controller.ask(tcp(2, "3 1 1", unit=2)) == "2 OK 0")
    assert controller.ask(tcp(3, "3 1 1")) == "3 ERROR: Connection refused"
    assert "`probe_interval`" in MANUAL
