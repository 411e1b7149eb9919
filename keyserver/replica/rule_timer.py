"""Counts timed rules down, so that setting this machine's clock back does not lengthen one.

Servers end these rules by themselves. Deleting them is what tells the clients.
"""

import time

from keyserver.fleet import policy, upkeep
from keyserver.replica.watcher import DatabaseWatcher
from modware.protocol.control import Remainder, TimeLeft
from modware.protocol.expiry import Countdown, seconds_left


class RuleTimer:
    def __init__(self, watcher: DatabaseWatcher) -> None:
        self._watcher, self._countdown = watcher, Countdown()

    def _remainders(self) -> dict[tuple[str, str, str], Remainder]:
        """By client, server and id."""
        rules, now, wall = self._watcher.fleet.timed_rules, time.monotonic(), time.time()
        self._countdown.learn({each: seconds_left(each, wall) for each in rules.values()}, now)
        return {
            key: Remainder(each, max(0.0, self._countdown.end_of(each) - now))
            for key, each in rules.items()
        }

    def time_left(self, server: str) -> TimeLeft:
        return TimeLeft(tuple(left for key, left in self._remainders().items() if key[1] == server))

    async def delete_ended(self) -> None:
        def delete() -> None:
            with self._watcher.data_dir.store.change(upkeep.ACTOR) as change:
                for key in ended:
                    policy.expire(change, *key)

        if ended := [key for key, left in self._remainders().items() if not left.seconds]:
            await self._watcher.write(delete)
