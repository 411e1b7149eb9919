"""One place where masters connect to streams."""

import logging
from collections.abc import Sequence
from typing import Any

from modware.client.admission import admits
from modware.client.sessions.pool import SessionPool
from modware.client.streams.settings import StreamSettings
from modware.endpoints import tcp
from modware.endpoints.carrier import Endpoint, Listening
from modware.endpoints.url import ListenUrl
from modware.errors import LinkError, ModwareError, Refused
from modware.protocol import limits
from modware.transport import sockets
from modware.transport.streams import StreamSocket, StreamStats

_SERVERS_REASONS = (
    *("no_rule", "unknown_stream", "audit_failing", "too_many_streams", "stream_down"),
    *("device_reset", "stream_late", "stream_removed"),
)


class _Entrance:
    """One [[stream]]."""

    def __init__(self, settings: StreamSettings, pool: SessionPool) -> None:
        self.settings, self._events = settings, pool.events
        self.opener = pool.opener(settings.server)
        self.opener.watch(settings.name)
        self.stats = StreamStats()

    def leads_like(self, other: StreamSettings) -> bool:
        terms = ("server", "name", "max_delay", "original_destination")
        return all(getattr(self.settings, term) == getattr(other, term) for term in terms)

    def enter(self, socket: StreamSocket) -> None:
        most = limits.MAX_STREAM_CONNECTIONS
        socket.on_opened, socket.on_closed = self.stats.opened, self._closed
        if len(self.stats.sockets) >= most:
            message = f"{most} connections to it are open; close some"
            return socket.reset(LinkError("too_many_streams", message))
        self.stats.sockets[socket] = None
        socket.set_max_delay(self.settings.max_delay or 0.0)
        self.opener.open(socket, self.settings.name)

    def _closed(self, socket: StreamSocket, error: ModwareError | None) -> None:
        self.opener.waiting.pop(socket, None)
        self.stats.closed(socket)
        if error is None:
            return
        code, server = error.code, self.settings.server
        if isinstance(error, Refused) and code not in _SERVERS_REASONS:
            code = "stream_reset"  # the server must not choose the codes that we count
        if socket.opened_at is None and code != "master_reset":
            self.stats.failed(error)
        self._events.note(
            code, server, f"stream reset: {error}", detail=self.settings.name,
            level=logging.INFO if code == "master_reset" else logging.WARNING,
            server=server, stream=self.settings.name, master=socket.remote.host,
        )  # fmt: skip

    def status(self, listening: str) -> dict[str, Any]:
        settings = self.settings
        return {
            "name": f"{listening} for {settings.destination}"
            if settings.destination
            else listening,
            "target": settings.target,
            **self.stats.status(at_device=False),
            "obstacle": self.opener.errors[settings.name] or None,
        }


class StreamListener:
    def __init__(self, pool: SessionPool, url: ListenUrl) -> None:
        self._pool, self.url, self._endpoint = pool, url, Endpoint(url)
        self._listening = Listening(lambda: None)
        self._entrances: list[_Entrance] = []

    async def open(self, with_ipv4: bool | None = None) -> None:
        if with_ipv4 is not None:
            self._endpoint.with_ipv4 = with_ipv4
        self._listening = await tcp.listen(
            lambda: StreamSocket("master", self._accepted), self._endpoint
        )

    @property
    def name(self) -> str:
        return self.url.name(self._listening.address)

    def set_streams(self, wanted: Sequence[StreamSettings]) -> None:
        """A connection stays if a new one would be let in, and would go the same way."""
        old, self._entrances = self._entrances, []
        for settings in wanted:
            kept = next((each for each in old if each.leads_like(settings)), None)
            self._entrances.append(kept or _Entrance(settings, self._pool))
            self._entrances[-1].settings = settings
        for entrance in old:
            for socket in list(entrance.stats.sockets):
                allowed = admits(entrance.settings.allow_from, socket.remote.host)
                if not (allowed and entrance in self._entrances):
                    socket.reset(LinkError("stream_removed", "the client no longer carries it"))

    def _accepted(self, socket: StreamSocket) -> None:
        by_destination = {each.settings.original_destination: each for each in self._entrances}
        went_to = sockets.original_destination(socket.transport) if any(by_destination) else None
        entrance = by_destination.get(went_to) or by_destination.get(None)
        if entrance is None:
            error = LinkError("no_route", f"no stream has the destination {went_to}")
        elif not admits(entrance.settings.allow_from, socket.remote.host):
            error = LinkError("master_not_allowed", "refused a master; add it to allow_from")
        else:
            return entrance.enter(socket)
        self._pool.events.note(error.code, self.name, str(error), master=socket.remote.host)
        socket.reset(error)

    async def await_replies(self, until: float) -> None:
        """Its connections do not need the listening port."""

    def stop_accepting(self) -> None:
        self._listening.close()

    def close(self) -> None:
        self.set_streams([])
        self.stop_accepting()

    def status(self) -> list[dict[str, Any]]:
        return [entrance.status(self.name) for entrance in self._entrances]
