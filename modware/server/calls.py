"""A server that dials out keeps a connection to each client that its roster gives an address."""

import asyncio
import functools
from collections import Counter
from collections.abc import Callable
from time import monotonic

from modware.errors import LinkError, ModwareError
from modware.identity.dial import addresses
from modware.identity.link import KeyServerLink
from modware.protocol import calls, limits
from modware.protocol.frames import Kind
from modware.protocol.rate import Backoff
from modware.protocol.times import LinkTimes, larger, with_advice
from modware.runtime import tasks
from modware.runtime.events import Events
from modware.runtime.loops import restart_on_error
from modware.transport import handshakes
from modware.transport.address import Address
from modware.transport.connection import Connection
from modware.transport.listener import Listener

_SESSION_POLL = 0.25


class OutgoingCalls:
    def __init__(
        self,
        link: KeyServerLink,
        listener: Listener,
        events: Events,
        has_session: Callable[[str], bool],
    ) -> None:
        self._link, self._listener, self._events = link, listener, events
        self._has_session = has_session
        self._callers: dict[tuple[str, Address], asyncio.Task[None]] = {}
        self._extra: dict[str, asyncio.Task[ModwareError]] = {}
        self._failures: dict[str, str] = {}
        self._refusals: Counter[str] = Counter()

    def on_roster(self) -> None:
        clients = self._link.in_force.roster.clients.items()
        wanted = {(name, at) for name, entry in clients for at in addresses([entry.address])}
        for key in self._callers.keys() - wanted:
            self._callers.pop(key).cancel()
            self._failures.pop(key[0], None)
        for key in sorted(wanted - self._callers.keys(), key=str):
            work = functools.partial(self._keep_calling, *key)
            self._callers[key] = asyncio.create_task(restart_on_error(work))

    async def stop(self) -> None:
        await tasks.cancel([*self._callers.values(), *self._extra.values()])

    def call_again(self, client: str) -> None:
        """One at a time, so that a client cannot make us open any number."""
        self._extra = {name: task for name, task in self._extra.items() if not task.done()}
        address = next((at for name, at in self._callers if name == client), None)
        if address and client not in self._extra:
            self._extra[client] = asyncio.create_task(self._call(client, address, extra=True))

    def outages(self) -> list[str]:
        return [
            text for name, text in sorted(self._failures.items()) if not self._has_session(name)
        ]

    def _times(self, client: str) -> LinkTimes:
        entry = self._link.in_force.roster.clients.get(client)
        return larger(self._link.identity.times, entry.times if entry else None)

    async def _keep_calling(self, client: str, address: Address) -> None:
        backoff = Backoff()
        while True:
            while self._has_session(client):
                self._failures.pop(client, None)
                await asyncio.sleep(_SESSION_POLL)
            error, times = await self._call(client, address, extra=False), self._times(client)
            if error.code in ("session_ended", "done"):  # the latter as after VerifyHost
                backoff.succeeded()
            else:
                fix = "" if "; " in str(error) else f"; check that {client} runs, with accept set"
                self._failures[client] = f"cannot call {client} at {address}: {error}{fix}"
                advised = with_advice(error, self._link.identity.name, times)
                self._events.failed(advised, client, "the call failed", client=client, at=address)
            backoff.longest = times.longest_retry
            backoff.failed(monotonic())
            await asyncio.sleep(backoff.due() - monotonic())

    async def _call(self, client: str, address: Address, extra: bool) -> ModwareError:
        """Returns once the connection has ended. Cancelling it leaves a session alone."""
        try:
            link = self._events.links[client]
            async with handshakes.dialled(address, self._times(client), link) as connection:
                await self._introduce(connection, client, extra)
            self._listener.adopt(connection, client)
            while extra and not connection.error:
                if connection.established:  # it has taken the old session's place
                    return LinkError("done", "it has become a session")
                await asyncio.sleep(_SESSION_POLL)
            error = await connection.wait_closed()
        except ModwareError as failure:
            return failure
        if error.code == "unknown_key":
            self._refusals[client] += 1
        if connection.established and monotonic() - connection.session.started > limits.RETRY_IDLE:
            self._failures.pop(client, None)
            return LinkError("session_ended", str(error))
        return error

    async def _introduce(self, connection: Connection, client: str, extra: bool) -> None:
        call = calls.encode(calls.Call(self._link.identity.name, client, extra))
        async with handshakes.time_limit("the call", connection.times):
            connection.send_frame(Kind.CALL, call)
            challenge = await handshakes.first_answer(connection, Kind.CALL_CHALLENGE)
            # In a rotation the client may know only one of our keys, so a refusal changes the key.
            keys = self._link.in_force.own_keys()[::-1]
            if not keys:
                raise LinkError("no_key", "no key of this server is in force")
            key = keys[self._refusals[client] % len(keys)]
            proof = await tasks.in_key_thread(calls.prove, call, challenge, key)
            connection.send_frame(Kind.CALL_PROOF, proof)
