"""When timed rules end, by a clock that only counts: nobody can set it, and a restart loses it.

The KeyServer takes what is left of a rule from its wall clock. A server asks it, and counts from
the moment when it asked, so holding up the answer cannot lengthen the rule.
"""

import math
from collections.abc import Mapping

from msgspec.structs import replace

from modware.protocol import limits
from modware.protocol.control import Roster
from modware.protocol.rules import Expiry, Rule


def seconds_left(expiry: Expiry, keyserver_time: float) -> float:
    """None are left if that clock has been set back to well before the rule was given."""
    left = expiry.at - keyserver_time
    return 0.0 if left > expiry.seconds + limits.CLOCK_DISAGREEMENT else left


def expiries_of(roster: Roster) -> set[Expiry]:
    rules = (rule for client in roster.clients.values() for rule in client.rules)
    return {rule.expiry for rule in rules if rule.expiry}


class Countdown:
    def __init__(self) -> None:
        self._ends: dict[Expiry, float] = {}

    def learn(self, left: Mapping[Expiry, float], since: float) -> None:
        """An end only ever moves earlier. Whatever is not in `left` is forgotten."""
        self._ends = {
            each: min(self._ends.get(each, math.inf), since + min(seconds, each.seconds))
            for each, seconds in left.items()
        }

    def end_of(self, expiry: Expiry) -> float:
        """Until its end is known, a rule counts as over."""
        return self._ends.get(expiry, -math.inf)

    def in_force(self, roster: Roster, now: float) -> tuple[Roster, float]:
        """The roster as it applies now, and the time when that changes."""
        ends = [self.end_of(each) for each in expiries_of(roster)]
        if not ends:
            return roster, math.inf
        clients = {
            name: replace(client, rules=rules)
            for name, client in roster.clients.items()
            if (rules := self._running(client.rules, now))
        }
        upcoming = (end for end in ends if now < end)
        return replace(roster, clients=clients), min(upcoming, default=math.inf)

    def _running(self, rules: tuple[Rule, ...], now: float) -> tuple[Rule, ...]:
        running = (rule for rule in rules if not rule.expiry or now < self.end_of(rule.expiry))
        return tuple(rule.while_in_force() for rule in running)
