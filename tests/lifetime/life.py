"""Lives a story on a new fleet, and shrinks one that breaks a promise."""

from collections import Counter
from typing import NamedTuple

from tests.lifetime import evidence
from tests.lifetime.actions import Actions
from tests.lifetime.judge import CRASHED, Judge
from tests.lifetime.promises import Promises
from tests.lifetime.story import SERVERS
from tests.support.simulation.fleet import Fleet


class Life(NamedTuple):
    violations: list
    """Each with the number of steps that led to it."""
    tally: Counter
    log: list


def live(seed, steps, until=lambda violation: False):
    """`seed` decides the product's own dice, such as the jitter of its retries."""
    violations = []
    with Fleet(SERVERS, seed) as fleet:
        promises = Promises(fleet)
        judge = Judge(fleet, promises)
        act = Actions(fleet, promises, judge)
        for count, step in enumerate(steps, 1):
            fleet.world.log.append(f"{fleet.timeline.now:9.3f} STEP {step}")
            act(step)
            violations += [(violation, count) for violation in judge.found[len(violations) :]]
            if any(until(violation) for violation, _ in violations):
                break
        retired = evidence.keys_by_state(fleet)["retired"]
        judge.tally["rotations finished"] = sum(map(len, retired.values()))
        judge.tally["rotations of the KeyServer"] = len(evidence.keyserver_keys(fleet)) - 1
        return Life(violations, judge.tally, list(fleet.world.log))


def shrink(seed, steps, violation, attempts):
    """Fewer steps that end in the same violation, found in at most so many lives."""

    def is_same(other):
        return other == violation or other.kind == violation.kind == CRASHED

    def reproduce(fewer):
        nonlocal attempts, steps
        attempts -= 1
        found = [n for other, n in live(seed, fewer, is_same).violations if is_same(other)]
        steps = fewer[: found[0]] if found else steps
        return bool(found)

    # The cause is usually recent, and short stories are cheap to try.
    size = 8
    while attempts and size < len(steps) and not reproduce(steps[-size:]):
        size *= 2
    size = len(steps) // 2
    while attempts and size:
        length, end = len(steps), len(steps) - 1  # the last step is the one that notices
        while attempts and end > 0:
            start = max(end - size, 0)
            reproduce(steps[:start] + steps[end:])
            end = min(start, len(steps) - 1)
        if size > 1 or len(steps) == length:
            size = min(size, len(steps)) // 2
    return steps


def describe(seed, steps, violation):
    return (
        f"{violation}. To see it again, with the logs:\n"
        f"python -m tests.lifetime --seed {seed} --replay '{'; '.join(steps)}'"
    )
