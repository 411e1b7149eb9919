"""Which KeyServer address a proxy dials, with which key, and when it leaves one alone."""

import asyncio
import contextlib
import random
from collections import defaultdict
from time import monotonic

from modware.errors import LinkError, ModwareError, SetupError
from modware.identity.dial import addresses, dial_keyserver
from modware.identity.directory import Identity
from modware.protocol import limits
from modware.protocol.rate import Backoff
from modware.transport.address import Address
from modware.transport.connection import Connection
from modware.transport.handshakes import HandshakeResult

# These last until an operator acts, and each attempt costs a metered link some kilobytes.
_LASTING = ("unknown_key", "wrong_keyserver", "bad_succession")


class KeyServerDialer:
    def __init__(self, identity: Identity) -> None:
        self._identity = identity
        # For each address apart, so that a refusal at one never delays the return of another.
        self._refusals: defaultdict[Address, Backoff] = defaultdict(
            lambda: Backoff(limits.RETRY_REFUSED)
        )
        self._last = Address("", 0)

    def _addresses(self) -> list[Address]:
        """Shuffled, so that a fleet spreads over the replicas."""
        identity = self._identity
        current = addresses(identity.roster.keyservers if identity.roster else ())
        original = [a for a in addresses(identity.enrollment.keyservers) if a not in current]
        return random.sample(current, len(current)) + random.sample(original, len(original))

    def _due(self) -> list[Address]:
        return [a for a in self._addresses() if monotonic() >= self._refusals[a].due()]

    async def has_work(self) -> bool:
        """False while every address is being left alone. A new key on disk ends that."""
        if self._due() or not self._addresses():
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
        keys = identity.ring.keys.values()
        return await dial_keyserver(
            address, identity.name, keys, identity.keyserver, lane=lane, shows_key=shows_key
        )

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
