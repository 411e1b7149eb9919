"""The roster in force: the latest one without its ended rules, unless `max_offline` has run out."""

import logging
import math
from time import monotonic
from typing import Any

from modware.errors import LinkError, ModwareError
from modware.identity.directory import Identity
from modware.protocol import limits
from modware.protocol.control import Roster, TimeLeft
from modware.protocol.crypto import PrivateKey
from modware.protocol.expiry import Countdown
from modware.runtime.events import Events

_NOBODY = Roster()
_ENDINGS = {
    "revoked": "is revoked; enroll again",
    "retired": "is retired, as in an old copy of a keys directory; enroll again with --replace",
    "unknown": "is unknown to the KeyServer, as after a restore; enroll again with --replace",
}


def describe_ending(roster: Roster) -> str:
    """Of a roster that lists no key of ours."""
    return _ENDINGS.get(roster.ended, _ENDINGS["revoked"])


class RosterInForce:
    def __init__(self, identity: Identity, events: Events) -> None:
        self.identity, self._events = identity, events
        self.max_offline: float | None = None
        self.roster = _NOBODY
        """Empty before the first, and when `max_offline` has run out."""
        self._countdown = Countdown()
        self._source, self._changes_at = _NOBODY, math.inf

    def update(self, heard: float | None, connected: bool) -> bool:
        """Whether it has changed. `heard` is when the roster was last known to be current."""
        roster, limit = self.identity.roster or _NOBODY, self.max_offline
        if limit is not None:
            if connected:
                limit = max(limit, 2 * limits.KEYSERVER_HEARTBEAT)
            # After a restart we cannot know how long we were away, so that counts as too long.
            if heard is None or monotonic() - heard > limit:
                if self.roster is not _NOBODY:
                    self._events.note("max_offline", "", "max_offline has run out: refusing all")
                roster = _NOBODY
        now = monotonic()
        if roster is self._source and now < self._changes_at:
            return False
        if roster is self._source and self._changes_at > -math.inf:
            self._events.note("rule_ended", "", "a timed rule has ended", level=logging.INFO)
        self._source = roster
        self.roster, self._changes_at = self._countdown.in_force(roster, now)
        return True

    def learn_time(self, answer: TimeLeft, asked_at: float) -> None:
        """Call `update` next."""
        self._countdown.learn({each.expiry: each.seconds for each in answer.rules}, asked_at)
        self._changes_at = -math.inf

    def timed_rules(self) -> list[dict[str, Any]]:
        """Those that are running."""
        now = monotonic()
        return [
            {"client": name, "seconds_left": left}
            for name, client in self._source.clients.items()
            for rule in client.rules
            if rule.expiry and (left := self._countdown.end_of(rule.expiry) - now) > 0
        ]

    def refresh_interval(self) -> float:
        """How often the KeyServer must be heard, so that one late answer trips nothing."""
        if self.max_offline is None:
            return math.inf
        return max(
            limits.KEYSERVER_HEARTBEAT, (self.max_offline - self.identity.times.patience) / 2
        )

    def warnings(self) -> list[str]:
        times, limit, interval = self.identity.times, self.max_offline, self.refresh_interval()
        if limit is None or not times:
            return []
        fix = f"raise max_offline to {2 * times.heartbeat + 2 * times.patience:g} or more"
        if limit <= times.patience:
            return [
                f"max_offline is {limit:g} s, but an answer of the KeyServer may take "
                f"{times.patience:g} s, so a slow one stops all traffic; {fix}"
            ]
        if interval < times.heartbeat:
            return [
                f"max_offline is {limit:g} s, so the KeyServer is asked every {interval:g} s and "
                f"not every {times.heartbeat:g} s, which costs more bytes; {fix}"
            ]
        return []

    def own_keys(self) -> list[PrivateKey]:
        """Those that the roster in force vouches for, newest first."""
        held = self.identity.ring.keys
        return [held[fingerprint] for fingerprint in self.roster.own if fingerprint in held]

    def obstacle(self, failure: ModwareError | None) -> ModwareError | None:
        """`failure` is why the KeyServer is away."""
        latest = self.identity.roster
        if latest is None:
            why = f" ({failure})" if failure else ""
            return LinkError("no_roster", f"the KeyServer has never been reached{why}")
        if not latest.own:
            code = latest.ended if latest.ended in _ENDINGS else "revoked"
            return LinkError(code, f"this key of {self.identity.name} {_ENDINGS[code]}")
        if self.roster is _NOBODY:
            return LinkError("max_offline", "the KeyServer is away and max_offline has run out")
        return None
