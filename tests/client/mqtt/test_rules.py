import pytest
from hypothesis import given
from hypothesis import strategies as st

from modware.client.mqtt import rules
from modware.client.mqtt.settings import RuleSettings, parse_place
from tests.support.master import read, write


def rule(addresses="0-65535", **fields):
    return RuleSettings(1, 3, addresses, **fields).rule()


@pytest.mark.parametrize(
    ("ip", "name", "expected"),
    [
        ("::ffff:192.0.2.7/128", "192.0.2.7:502", True),
        ("::ffff:192.0.2.7/128", "192.0.2.8:502", False),
        ("::ffff:192.0.2.7/128", "192.0.2.7:503", False),
        ("::ffff:192.0.2.7/120", "192.0.2.8:502", True),
        ("192.0.2.0/25", "192.0.2.127:502", True),
        ("192.0.2.0/25", "192.0.2.128:502", False),
        ("::/0", "192.0.2.7:502", True),
        ("2001:db8::/32", "[2001:db8::7]:502", True),
        ("2001:db8::/32", "192.0.2.7:502", False),
        (None, "192.0.2.7:502", False),
        (None, "plc.example:502", True),
        ("::ffff:192.0.2.7/128", "plc.example:503", False),
        ("::ffff:192.0.2.7/128", "ttyusb0", True),
    ],
)
def test_a_rule_compares_as_much_of_an_address_as_the_target_has(ip, name, expected):
    assert rule(ip=ip, port=502).covers(parse_place(name)) == expected


def test_the_unit_and_the_function_must_match():
    assert rules.allows([rule()], 1, read(), 0)
    assert not rules.allows([rule()], 2, read(), 0)
    assert not rules.allows([rule()], 1, write(0, 1), 0)


span = st.tuples(st.integers(0, 20), st.integers(1, 10))


@given(st.lists(span, max_size=4), span, st.integers(0, 1))
def test_a_request_is_allowed_exactly_when_each_of_its_addresses_is(ranges, asked, base):
    allowed = {n for first, count in ranges for n in range(first, first + count)}
    given_rules = [rule(f"{first}-{first + count - 1}") for first, count in ranges]
    wanted = {asked[0] + base + n for n in range(asked[1])}
    assert rules.allows(given_rules, 1, read(*asked), base) == (wanted <= allowed)


@pytest.mark.parametrize(
    ("fields", "unit", "words"),
    [
        ((1, 3, "1"), None, None),
        (("1-9", "6-7", "0-1"), 9, None),
        ((1, 3, "1"), 2, "add a rule with slave_id 2"),
        ((0, 3, "1"), None, "fit no request"),
        ((1, 23, "1"), 1, "fit no request"),
        ((1, 3, "0"), None, "counts from 1"),
    ],
)
def test_a_target_that_no_request_can_reach_gets_a_warning(fields, unit, words):
    warning = rules.why_all_is_blocked([RuleSettings(*fields).rule()], "tty", unit, 1)
    assert (words in warning) if words else (warning is None)
