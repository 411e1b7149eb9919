"""Which KeyServer address a proxy dials, with which key, and when it leaves one alone."""

import asyncio
import contextlib
import random
from collections import defaultdict
from collections.abc import Sequence
from time import monotonic

from modware.errors import LinkError, ModwareError, SetupError, is_timeout
from modware.identity.dial import addresses, dial_keyserver
from modware.identity.directory import Identity
from modware.protocol import limits
from modware.protocol.rate import Backoff
from modware.protocol.times import SUGGESTED_PATIENCE, LinkTimes, larger
from modware.runtime import tasks
from modware.runtime.events import LinkBytes
from modware.transport import handshakes
from modware.transport.address import Address
from modware.transport.connection import Connection
from modware.transport.handshakes import HandshakeResult

# These last until an operator acts, and each attempt costs a metered link some kilobytes.
_LASTING = ("unknown_key", "wrong_keyserver", "bad_succession")


class KeyServerDialer:
    def __init__(self, identity: Identity, link: LinkBytes) -> None:
        self._identity, self._link = identity, link
        self.configured: Sequence[Address] = ()
        """Further addresses, from the proxy's own configuration."""
        self._slow: set[Address] = set()
        """They answered a patient probe after a timeout, so each gets one patient attempt."""
        self._probes: dict[Address, asyncio.Task[None]] = {}
        # For each address apart, so that a refusal at one never delays the return of another.
        self._refusals: defaultdict[Address, Backoff] = defaultdict(
            lambda: Backoff(limits.RETRY_REFUSED)
        )
        self._last = Address("", 0)

    async def stop(self) -> None:
        await tasks.cancel(self._probes.values())

    def addresses(self) -> list[Address]:
        """Shuffled, so that a fleet spreads over the replicas."""
        identity = self._identity
        listed = identity.roster.keyservers if identity.roster else ()
        current = addresses([*listed, *map(str, self.configured)])
        original = [a for a in addresses(identity.enrollment.keyservers) if a not in current]
        return random.sample(current, len(current)) + random.sample(original, len(original))

    def _due(self) -> list[Address]:
        due = [a for a in self.addresses() if monotonic() >= self._refusals[a].due()]
        return sorted(due, key=self._slow.__contains__)

    async def has_work(self) -> bool:
        """False while every address is being left alone. A new key on disk ends that."""
        if self._due() or not self.addresses():
            return True
        return await self._reload_keys()

    def turned_away(self) -> None:
        """The last session was of no use, and the next would be no better."""
        self._refusals[self._last].failed(monotonic())

    def welcomed(self) -> None:
        self._refusals.clear()

    async def connect(self, lane: bytes) -> tuple[Connection, HandshakeResult]:
        """One attempt at each address. Raises the most telling failure."""
        failure: ModwareError = LinkError("no_address", "identity.json names no KeyServer address")
        refused_us = None
        for address in self._due():
            try:
                return await self._dial(address, lane)
            except ModwareError as error:
                if error.code in _LASTING:
                    self._refusals[address].failed(monotonic())
                if lane and is_timeout(error):
                    self._probe(address, connected=error.code != "unreachable")
                if error.code == "unknown_key":
                    refused_us = address
                if error.code != "unreachable" or failure.code == "no_address":
                    failure = error
        if refused_us is None:
            raise failure
        if await self._reload_keys():  # another process on this directory has rotated the key
            return await self._dial(refused_us, lane)
        roster = self._identity.roster
        if lane and roster is not None and not roster.own:
            raise failure
        # Anybody can forge a refusal. Only the KeyServer's own word may end the roster in force.
        return await self._dial(refused_us, lane, shows_key=True)

    async def _dial(
        self, address: Address, lane: bytes, shows_key: bool = False
    ) -> tuple[Connection, HandshakeResult]:
        identity, self._last = self._identity, address
        times = identity.times
        holds_roster = bool(times and identity.roster)
        if address in self._slow:
            self._slow.discard(address)
            times = larger(times, LinkTimes(patience=SUGGESTED_PATIENCE))
        return await dial_keyserver(
            address, identity.name, identity.ring.keys.values(), identity.keyserver, lane=lane,
            shows_key=shows_key, holds_roster=holds_roster, times=times, link=self._link,
        )  # fmt: skip

    def _probe(self, address: Address, connected: bool) -> None:
        """A box whose link has become slow must still get the roster that gives it patience."""

        async def probe() -> None:
            round_trip = await handshakes.measure_round_trip(address)
            if round_trip is not None and (connected or round_trip > limits.CONNECT_TIMEOUT / 2):
                self._slow.add(address)
            await asyncio.sleep(SUGGESTED_PATIENCE)

        last = self._probes.get(address)
        if self._identity.times.patience < SUGGESTED_PATIENCE and (last is None or last.done()):
            self._probes[address] = asyncio.create_task(probe())

    async def _reload_keys(self) -> bool:
        """Whether they have changed."""
        ring = self._identity.ring
        before = list(ring.keys)
        with contextlib.suppress(SetupError):
            await asyncio.to_thread(ring.load)
        if list(ring.keys) == before:
            return False
        self.welcomed()
        return True
