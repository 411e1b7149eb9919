"""Keeps a session with one server: connects, reconnects, rekeys, and follows the roster."""

import asyncio
from collections.abc import Iterator
from time import monotonic
from typing import Any

from modware.client.sessions.calls import IncomingCalls
from modware.client.sessions.dialer import Pair, ServerDialer
from modware.client.sessions.dispatcher import Dispatcher
from modware.client.sessions.settings import SessionSettings
from modware.client.sessions.streams import StreamOpener
from modware.errors import LinkError, ModwareError, Refused
from modware.identity.link import KeyServerLink
from modware.protocol import limits
from modware.protocol.control import Control, DeviceState, MasterGone
from modware.protocol.rate import Backoff
from modware.protocol.times import describe_older, with_advice
from modware.runtime import tasks
from modware.runtime.events import Events, log
from modware.runtime.loops import restart_on_error
from modware.transport.connection import Connection
from modware.transport.handler import Handler
from modware.transport.handshakes import HandshakeResult
from modware.transport.keylog import KeyLog


class SessionKeeper(Handler):
    def __init__(
        self,
        server: str,
        link: KeyServerLink,
        events: Events,
        settings: SessionSettings,
        key_log: KeyLog,
        calls: IncomingCalls,
    ) -> None:
        self.server, self._link, self._events = server, link, events
        self._dialer = ServerDialer(server, link, events, calls)
        self._wake = asyncio.Event()
        self.dispatcher = Dispatcher(link.identity.name, server, events, self._request_attention)
        self.opener = StreamOpener(server, self._wake.set)
        self.configure(settings, key_log)
        self.on_record = self.dispatcher.on_response  # type: ignore[assignment,method-assign]
        self.on_heartbeat = self.dispatcher.on_clock  # type: ignore[method-assign]
        self.on_stream = self.opener.on_stream  # type: ignore[method-assign]
        self.failure: ModwareError | None = None
        self._pair: Pair | None = None
        # A rotation can wait for months on a peer that is cut off from the KeyServer.
        self._rekey_retry = Backoff(limits.RETRY_REFUSED)
        self._verify_retry = Backoff(limits.RETRY_REFUSED)
        self._verify_now = asyncio.Event()
        self._retry_at_once = False
        self._task = asyncio.create_task(restart_on_error(self._run))

    async def stop(self) -> None:
        await tasks.cancel([self._task])
        self.dispatcher.close()
        self.opener.withdraw(LinkError("stopping", "the client is stopping"))
        if self.dispatcher.connection:
            self.dispatcher.connection.close()

    def _request_attention(self) -> None:
        if self.dispatcher.connection:
            self._rekey_if_due(monotonic())
        else:
            self._wake.set()

    async def _run(self) -> None:
        if left := self.dispatcher.connection:  # left open by a run that crashed
            left.close(LinkError("internal_error", "internal error"))
        backoff = Backoff()
        while True:
            self._retry_at_once = False
            try:
                if not self._dialer.verified():
                    await self._dialer.learn_key(self._dialer.entry().fingerprints)
                connection = await self._connect()
            except ModwareError as error:
                self._report(error)
                self.dispatcher.withdraw(lambda _: True, "no_session", str(error))
                self.opener.withdraw(error)
            else:
                await self._hold(connection)
                if monotonic() - connection.session.started > 1:
                    backoff.succeeded()
                    continue
            backoff.longest = self._dialer.times.longest_retry
            backoff.failed(monotonic())
            while not self._retry_at_once:
                wanted = bool(self.dispatcher.waiting or self.opener.waiting)
                wait = backoff.due(wanted) - monotonic()
                if wait <= 0:
                    break
                await tasks.wait(self._wake, wait)

    def _report(self, error: ModwareError) -> None:
        self.failure = error
        starting = error.code == "no_roster" and not self._link.failure
        if not (starting or self.awaits_rule):
            advised = with_advice(error, self._slower_end(), self._dialer.times)
            self._events.failed(advised, self.server, "no session", server=self.server)

    @property
    def awaits_rule(self) -> bool:
        """Only streams lead to this server, and none is allowed now. That is no fault."""
        listed = self.server in self._link.in_force.roster.servers
        return not (listed or self.dispatcher.device_errors or self._link.obstacle())

    def _slower_end(self) -> str:
        own = self._link.identity
        return own.name if own.times and own.times == self._dialer.times else self.server

    def on_call(self, extra: bool) -> None:
        if self.dispatcher.connection and not extra:
            self.dispatcher.connection.close(LinkError("superseded", "the server has called anew"))
        self._retry_at_once = True
        self._wake.set()

    async def _connect(self) -> Connection:
        try:
            connection, agreed = await self._dialer.connect()
        except Refused:
            # A server that was put back to an old image may hold only the older key.
            if not (others := self._dialer.unverified()):
                raise
            await self._dialer.learn_key(others)
            connection, agreed = await self._dialer.connect()
        if connection.error:
            raise connection.error
        self.failure = None
        self.dispatcher.connection = self._dialer.session = connection
        self._keyed(agreed)
        log.info("session opened", server=self.server, address=connection.remote)
        connection.start(agreed.session, self)
        if not connection.error:
            self.dispatcher.attached()
            self.opener.attach(connection)
        return connection

    async def _hold(self, connection: Connection) -> None:
        """While the session lasts, verify any new key of the server beside it."""
        learning: asyncio.Task[None] | None = None
        try:
            while not connection.error:
                if self._dialer.lacks_newest() and (learning is None or learning.done()):
                    learning = asyncio.create_task(self._learn())
                await tasks.wait(self._wake, None)
        finally:
            await tasks.cancel([learning])

    async def _learn(self) -> None:
        backoff = self._verify_retry
        while self._dialer.lacks_newest():
            await tasks.wait(self._verify_now, max(0, backoff.due() - monotonic()))
            try:
                await self._dialer.learn_key(self._dialer.listed()[:1])
            except ModwareError as error:
                self._events.failed(
                    error, self.server, "cannot verify the new key yet", server=self.server
                )
            except Exception:
                log.exception("internal error")
            backoff.failed(monotonic())
        self._request_attention()

    def _keyed(self, agreed: HandshakeResult) -> None:
        self._pair = (agreed.own, agreed.peer)
        self._key_log.record(agreed)
        self.dispatcher.sign_with(agreed.own)
        self.dispatcher.budget = self._requests_per_key

    def configure(self, settings: SessionSettings, key_log: KeyLog) -> None:
        self._requests_per_key, self._key_log = settings.rekey_after_requests, key_log
        self.dispatcher.sign_writes = settings.sign_writes
        self.dispatcher.budget = min(self.dispatcher.budget, self._requests_per_key)
        # A rekey begins a little early, so that under a large limit no request waits for it.
        self.dispatcher.rekey_at = self._requests_per_key // 16

    def on_writable(self) -> None:
        self.dispatcher.drain()
        if self.opener.streams:
            self.opener.streams.on_writable()

    def on_tick(self, now: float) -> None:
        if self.opener.streams:
            self.opener.streams.tick(now)
        self._rekey_if_due(now)

    def _rekey_if_due(self, now: float) -> None:
        connection, dispatcher = self.dispatcher.connection, self.dispatcher
        if not connection or connection.busy or not self._pair:
            return
        due = dispatcher.budget <= dispatcher.rekey_at or connection.session.wants_rekey(now)
        pairs = self._dialer.pairs()
        fingerprints = [_fingerprints(pair) for pair in pairs]
        current = _fingerprints(self._pair)
        better = pairs[: fingerprints.index(current)] if current in fingerprints else []
        if now < self._rekey_retry.due():
            better = []
        if due or better:
            connection.spawn(self._rekey(connection, [*better, *[self._pair] * due]), self._rekeyed)

    async def _rekey(self, connection: Connection, pairs: list[Pair]) -> None:
        for pair in pairs:
            try:
                agreed = await self._dialer.handshake(connection, pair)
            except Refused as refusal:
                if pair is self._pair:
                    raise
                self._rekey_retry.failed(monotonic())
                self._events.note("rekey_refused", self.server, f"keeping the old keys: {refusal}")
            else:
                if not self._dialer.allows(pair):
                    raise LinkError("not_allowed", "the roster changed during the handshake")
                self._events.counts["rekey", self.server] += 1
                return self._keyed(agreed)

    def _rekeyed(self) -> None:
        self.dispatcher.drain()
        self._rekey_if_due(monotonic())

    def on_control(self, message: Control, body: bytes) -> None:
        if isinstance(message, MasterGone):
            self.dispatcher.device_left(message.master)
        elif isinstance(message, DeviceState):
            self.dispatcher.on_device_state(message)
        else:
            self.opener.on_control(message)

    def on_closed(self, error: ModwareError) -> None:
        self._pair = self._dialer.session = None
        if error.code != "done":
            self._report(error)
        self.dispatcher.detach(error)
        self.opener.detach(error)
        self._wake.set()

    def on_roster(self) -> None:
        self._retry_at_once = True
        self._rekey_retry.succeeded()
        self._verify_retry.succeeded()
        self._verify_now.set()
        connection = self.dispatcher.connection
        if connection and self._pair and not self._dialer.allows(self._pair):
            why = LinkError("not_allowed", "the server or its key is off the roster")
            connection.close(self._link.obstacle() or why)
        elif connection:
            connection.set_times(self._dialer.times)
        self._wake.set()
        self._request_attention()

    def keys_in_use(self) -> Iterator[bytes]:
        for pair in filter(None, (self._pair, self._dialer.trying)):
            yield from _fingerprints(pair)
        if self._dialer.lacks_newest():
            yield from (key.fingerprint for key in self._dialer.verified())

    def warnings(self) -> list[str]:
        connection = self.dispatcher.connection
        return [describe_older(self.server)] if connection and connection.peer_is_older() else []

    def status(self) -> dict[str, Any]:
        if connection := self.dispatcher.connection:
            return connection.status(self.server)
        return {
            "name": self.server,
            "up": False,
            "address": None,
            "session_age": None,
            "error": str(self.failure or "connecting"),
        }


def _fingerprints(pair: Pair) -> tuple[bytes, bytes]:
    return pair[0].public.fingerprint, pair[1].fingerprint
