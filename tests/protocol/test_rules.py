"""The rules, from what is typed to what is allowed, against a model that lists every address."""

import random
import struct
from collections import Counter

import pytest

from keyserver.fleet import wording
from modware.errors import SetupError
from modware.protocol import rules
from modware.protocol.rules import Rule
from tests.support.master import read, write

READS = {1, 2, 3, 4, 7, 11, 12, 17, 20, 24, "43/14"}
WRITES = {5, 6, 15, 16, 21, 22, 23}
FUNCTIONS = [1, 2, 3, 4, 5, 6, 15, 16, 22, 23] * 2 + [7, 8, 11, 12, 17, 20, 21, 24, 43, 43, 66]
DEVICES = ["pump", "fan"]


def some_request(chance, base):
    """Its function as the documentation names it, its PDU, and each address that it touches."""
    function = chance.choice(FUNCTIONS)
    first, other = (min(base + chance.randrange(24), 65535) for _ in range(2))
    count, more = chance.randint(1, 9), chance.randint(1, 3)
    head, span = struct.pack("!BHH", function, first, count), set(range(first, first + count))
    if function <= 4:
        return function, head, span
    if function in (5, 6, 22):
        return function, head + bytes(2 * (function == 22)), {first}
    if function in (15, 16):
        size = 2 * count if function == 16 else (count + 7) // 8
        return function, head + bytes((size,)) + bytes(size), span
    if function == 23:
        tail = struct.pack("!HHB", other, more, 2 * more) + bytes(2 * more)
        return function, head + tail, span | set(range(other, other + more))
    if function == 43:
        kind = chance.choice((13, 14))
        return f"43/{kind}", bytes((43, kind, 1, 0)), None
    return function, head, None


def some_list(chance, spans):
    """As it is typed, and the numbers in it. Often nothing, which means no restriction."""
    spans = spans[: chance.choice((0, 0, 1, 2, 3))]
    typed = [f"{low}-{high}" if low < high else hex(low) for low, high in spans]
    numbers = {number for low, high in spans for number in range(low, high + 1)}
    return [",".join(typed)] if typed and chance.random() < 0.5 else typed, numbers


def some_rule(chance, base):
    def spans(starts, widths, top):
        return [(low, min(low + chance.choice(widths), top)) for low in chance.sample(starts, 3)]

    typed = {"access": chance.choice((None, "read", "write", "write", "all"))}
    typed["devices"] = chance.sample(DEVICES, chance.choice((0, 0, 1, 2)))
    typed["signed"] = chance.random() < 0.2
    model = dict(typed)
    for name, chosen in {
        "units": spans(range(4), (0, 1, 245, 246), 255),
        "functions": spans(FUNCTIONS, (0, 0, 3), 127),
        "addresses": spans(range(base, base + 20), (0, 4, 12), 65535),
    }.items():
        typed[name], model[name] = some_list(chance, chosen)
    return wording.parse(**typed), model


def naively_allows(rule, device, unit, function, touched):
    number = 43 if isinstance(function, str) else function
    if rule["functions"]:
        permitted = number in rule["functions"] and (rule["access"] != "read" or function in READS)
    else:
        permitted = (
            function in READS
            or rule["access"] == "all"
            or (rule["access"] == "write" and function in WRITES)
        )
    units = range(1, 248) if unit is None else [unit]
    return (
        permitted
        and device in (rule["devices"] or DEVICES)
        and (not rule["units"] or all(each in rule["units"] for each in units))
        and (not rule["addresses"] or all(a in rule["addresses"] for a in touched or ["unknown"]))
    )


def test_the_rules_agree_with_a_naive_model():
    chance, verdicts = random.Random(1), Counter()
    for _ in range(1500):
        base = chance.choice((0, 65515))
        try:
            pairs = [some_rule(chance, base) for _ in range(chance.randint(0, 3))]
        except SetupError:
            continue
        for _ in range(30):
            function, pdu, touched = some_request(chance, base)
            device, unit = chance.choice(DEVICES), chance.choice((0, 1, 2, 3, 247, 255, None))
            signed = chance.random() < 0.3
            fitting = [m for _, m in pairs if naively_allows(m, device, unit, function, touched)]
            expected = "unsigned_write" if fitting else "no_rule"
            if any(signed or function in READS or not model["signed"] for model in fitting):
                expected = None
            real = [rule for rule, _ in pairs]
            assert rules.refusal(real, device, unit, pdu, signed) == expected, (real, unit, pdu)
            verdicts[expected] += 1
    assert min(verdicts[verdict] for verdict in (None, "no_rule", "unsigned_write")) > 100


def test_adjoining_ranges_join_within_a_rule_but_not_across_rules():
    one = [wording.parse(addresses=["0-9", "10-19"])]
    two = [wording.parse(addresses=["0-9"]), wording.parse(addresses=["10-19"])]
    assert rules.refusal(one, "pump", 1, read(5, 10), False) is None
    assert rules.refusal(two, "pump", 1, read(5, 10), False) == "no_rule"


@pytest.mark.parametrize("pdu", [read(), write(0, 1), b"\x41"])
def test_an_access_level_from_a_later_version_allows_nothing(pdu):
    assert rules.refusal([Rule("operate")], "pump", 1, pdu, True) == "no_rule"


def test_the_read_that_a_check_may_try_is_one_that_the_rules_allow():
    narrow = wording.parse(None, ["pump"], ["5-9"], ["2,6"], ["100-199"])
    assert rules.allowed_read([narrow], "pump", None) == (5, read(100, function=2))
    assert rules.allowed_read([narrow], "pump", 7) == (7, read(100, function=2))
    assert rules.allowed_read([narrow], "pump", 4) is None
    assert rules.allowed_read([narrow], "fan", None) is None
    assert rules.allowed_read([wording.parse(functions=["6"])], "pump", None) is None
