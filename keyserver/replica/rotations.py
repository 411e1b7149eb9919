"""A replica's part in rotations: it ends those that all have confirmed, and finds the stuck."""

import copy
from collections.abc import Callable, Iterable

from keyserver.fleet import authority, problems, upkeep
from keyserver.fleet.presence import Presence
from keyserver.replica.watcher import DatabaseWatcher
from modware.errors import SetupError
from modware.identity.keyring import KeyRing
from modware.identity.rotation import describe_stuck
from modware.runtime import tasks
from modware.runtime.events import Events

_AT_ONCE = 250  # one client that is off can hold up thousands, and sessions wait meanwhile


class Rotations:
    def __init__(
        self,
        watcher: DatabaseWatcher,
        events: Events,
        policy: upkeep.RotationPolicy,
        on_change: Callable[[Iterable[str]], None],
    ) -> None:
        self._watcher, self._events, self._on_change = watcher, events, on_change
        self._policy = policy
        self._to_review: list[str] = []
        self.stuck: dict[str, list[str]] = {}
        """Those that have outlasted their grace, each with whom it waits for."""

    async def review(self) -> None:
        watcher = self._watcher
        self._to_review = self._to_review or sorted(watcher.fleet.rotating)
        names, self._to_review = self._to_review[:_AT_ONCE], self._to_review[_AT_ONCE:]
        stuck, finished = {}, []
        if names:
            presence, asked = await self._observe(names)
            fleet = watcher.fleet  # a peer that it has gained meanwhile counts as not heard of
            stuck = problems.stuck_rotations(fleet, presence, asked, self._policy.rotation_grace)
            finished = upkeep.finished_rotations(fleet, presence, names)
        still_open = (self.stuck.keys() & watcher.fleet.rotating).difference(names)
        self._set_stuck({name: self.stuck[name] for name in still_open} | stuck)
        if finished:
            await watcher.write(upkeep.retire, watcher.data_dir, finished, watcher.fleet.moment)
        if upkeep.own_key_is_due(watcher.fleet, self._policy):  # last, since it may keep failing
            await self._rotate_own_key()

    async def _observe(self, rotating: list[str]) -> tuple[Presence, dict[str, float]]:
        fleet = self._watcher.fleet
        with_two_keys = filter(fleet.has_two_keys, rotating)
        concerned = {each for name in with_two_keys for each in (name, *fleet.rules(name))}

        def read() -> tuple[Presence, dict[str, float]]:
            with self._watcher.data_dir.store.read() as db:
                return Presence(db, concerned), problems.asked_at(db, rotating)

        return await self._watcher.write(read)

    async def _rotate_own_key(self) -> None:
        """Make the key first, away from the database's writer, which joins and presence need."""
        # The copy keeps the present key, so that two replicas that find it due rotate it once.
        data_dir, fleet = self._watcher.data_dir, copy.copy(self._watcher.fleet)
        ring = KeyRing(data_dir.path, data_dir.passphrase)  # the writer goes on using its own
        try:
            await tasks.in_key_maker(
                ring.successor, fleet.fingerprint, in_token=data_dir.ring.in_token
            )
        except SetupError as error:
            if error.code != "no_keys":  # `rotate` tells a lost key from one that was rotated
                raise
        await self._watcher.write(authority.rotate, data_dir, fleet, upkeep.ACTOR)

    def _set_stuck(self, stuck: dict[str, list[str]]) -> None:
        before, self.stuck = self.stuck, stuck
        for name in stuck.keys() - before.keys():
            self._events.note("rotation_stuck", name, describe_stuck(name, stuck[name]), name=name)
        self._on_change(name for name in {*before, *stuck} if before.get(name) != stuck.get(name))
