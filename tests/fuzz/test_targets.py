"""Keeps the targets working without atheris."""

import random

import pytest

from modware.errors import ProtocolError
from tests.fuzz import Target
from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_every_seed_is_valid_input(name):
    target = TARGETS[name]
    results = [target.parse(seed) for seed in target.seeds()]
    assert results
    if name.endswith("-replies"):
        assert all(results)
    elif name == "audit":
        assert not any(results)
    elif name.endswith("-streams"):
        assert results[:3] == [[True], [True], [False]]


@pytest.mark.parametrize("name", TARGETS)
def test_damaged_seeds_raise_only_documented_errors(name):
    target, chooser = TARGETS[name], random.Random(0)
    seeds = list(target.seeds())
    target.run(b"")
    for _ in range(300):
        seed = chooser.choice(seeds)
        at, lost = chooser.randrange(len(seed)), chooser.choice((0, 1, 1, 1, 4, len(seed)))
        target.run(seed[:at] + chooser.randbytes(chooser.choice((0, 1, 1, 4))) + seed[at + lost :])


def test_only_an_undocumented_error_counts_as_a_finding():
    def parse(data):
        raise ProtocolError("bad", "bad") if data else IndexError()

    Target(parse, list).run(b"documented")
    with pytest.raises(IndexError):
        Target(parse, list).run(b"")
