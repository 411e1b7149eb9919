"""Seeded lives of a fleet. `promises.py` has what is expected, and `judge.py` how it is checked."""

from collections import Counter

import pytest

from tests.lifetime.judge import FALSELY_CONFIRMED, LET_IN, STOPPED, Violation
from tests.lifetime.life import describe, live, shrink
from tests.lifetime.story import story
from tests.support.simulation.fleet import KEYSERVER, Fleet

SEEDS = range(2)
SHRINK_ATTEMPTS = 25  # `python -m tests.lifetime --seed N --lives 1` goes on from there
# Well under what the lives reach. A fleet that lay broken and excused for years would miss them.
AT_LEAST = {
    "days": 3650 * len(SEEDS),
    "rotations finished": 20,
    "rotations of the KeyServer": 8,
    "writes that worked": 400,
    "writes that worked without the KeyServer": 50,
    "thieves refused": 200,
    "confirmations listed": 400,
    "confirmations printed": 40,
    "restores in-place": 3,
    "restores elsewhere": 3,
    "images put back": 5,
}


@pytest.mark.timeout(900)
def test_a_fleet_keeps_its_promises_for_ten_years():
    lives = {seed: live(seed, story(seed)) for seed in SEEDS}
    found = [
        (count, seed, violation)
        for seed, life in lives.items()
        for violation, count in life.violations
    ]
    if found:
        count, seed, earliest = min(found)
        shortest = shrink(seed, story(seed)[:count], earliest, SHRINK_ATTEMPTS)
        listed = (f"seed {seed}, step {count}: {violation}" for count, seed, violation in found)
        pytest.fail("\n".join([*listed, describe(seed, shortest, earliest)]), pytrace=False)
    tally = sum((life.tally for life in lives.values()), Counter())
    assert not {what: tally[what] for what, least in AT_LEAST.items() if tally[what] < least}


def test_a_seed_replays_exactly():
    def course():
        life = live(
            7, ["days 366", "wait 0.7", "unplug plc1", "start plc1", "wait 3", *story(7)[:30]]
        )
        # The details hold temporary paths, and counts that depend on the order of a set.
        return life.tally, sorted(line.split()[:4] for line in life.log)

    first = course()
    assert first[0]["rotations finished"]
    assert course() == first


@pytest.fixture
def secret_partitions(monkeypatch):
    """The judge takes every link to be up, and so sees a product that ignores the KeyServer."""
    monkeypatch.setattr(Fleet, "reaches", lambda *_: True)


def test_the_judge_notices_a_pair_that_does_not_work(secret_partitions):
    life = live(0, ["cut hmi plc1", "check"])
    assert life.violations == [(Violation(STOPPED, ("hmi", "plc1")), 2)]


def test_the_judge_notices_a_server_that_lets_a_thief_in(secret_partitions):
    life = live(0, [f"cut plc1 {KEYSERVER}", "steal hmi thief1", "check"])
    assert (Violation(LET_IN, ("thief1", "plc1")), 3) in life.violations


def test_the_judge_notices_a_false_confirmation_and_the_story_shrinks(monkeypatch):
    listed = Fleet.listed
    monkeypatch.setattr(
        Fleet, "listed", lambda f: {n: row | {"confirmed": True} for n, row in listed(f).items()}
    )
    steps = ["stop plc2", "new-mac plc2", "deny hmi plc2", "check"]
    violation = Violation(FALSELY_CONFIRMED, ("plc2",))
    assert shrink(0, steps, violation, attempts=4) == ["stop plc2", "deny hmi plc2", "check"]
