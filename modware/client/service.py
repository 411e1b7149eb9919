"""ModwareClient, with Modbus masters and streams as its front ends."""

import asyncio
import contextlib
from collections.abc import Collection
from time import monotonic
from typing import Any

from modware.client.masters.listener import MasterListener
from modware.client.sessions.pool import SessionPool
from modware.client.settings import ClientSettings
from modware.client.streams.listener import StreamListener
from modware.endpoints import schemes
from modware.endpoints.certificates import Credentials
from modware.endpoints.url import ListenUrl
from modware.errors import SetupError
from modware.identity.lane import lane_of
from modware.runtime.events import log

_STOP_WAIT = 2.0  # for replies that are already on their way
_RELEASE_WAIT = 0.1  # a UDP socket closes a moment after we ask
_Listener = MasterListener | StreamListener


def require_routes(settings: ClientSettings) -> None:
    if not (settings.route or settings.stream):
        raise SetupError("no_route", 'there is no route; add a [[route]] with server = "NAME"')


def load_credentials(settings: ClientSettings) -> dict[ListenUrl, Credentials]:
    """Also makes sure that each route's carrier is installed."""
    for route in settings.route:
        schemes.carrier(route.listen).require_support()
    wanted = {route.listen: route.tls for route in settings.route if route.tls}
    return {url: Credentials(tls, accepting=True) for url, tls in wanted.items()}


def _port(url: ListenUrl) -> tuple[bool, object]:
    return url.is_datagram, url.address.port if url.address else url.path


class Client:
    def __init__(self, settings: ClientSettings) -> None:
        require_routes(settings)
        self._settings = settings
        self.pool = SessionPool(settings)
        self.events = self.pool.events
        self.listeners: dict[ListenUrl, MasterListener] = {}
        self._stream_listeners: dict[ListenUrl, StreamListener] = {}

    async def start(self) -> None:
        credentials = load_credentials(self._settings)
        opened = await self._take_places(self._settings, credentials)
        self.pool.start(self._names(), self.status)
        await self._set_routes(opened, credentials)

    async def reload(self, settings: ClientSettings) -> None:
        require_routes(settings)
        credentials = load_credentials(settings)
        opened = await self._take_places(settings, credentials)
        await self._set_routes(opened, credentials)
        # Another process may now take an address that we gave up, and with it our old lane.
        self.pool.link.lane = lane_of(settings.keys, self._names())
        servers = [r.server for r in settings.route] + [s.server for s in settings.stream]
        await self.pool.keep_only(servers)

    def _names(self) -> list[str]:
        every: list[_Listener] = [*self.listeners.values(), *self._stream_listeners.values()]
        return [listener.name for listener in every]

    async def _take_places(
        self, settings: ClientSettings, credentials: dict[ListenUrl, Credentials]
    ) -> Collection[ListenUrl]:
        """Whatever can fail comes first, so that a bad configuration changes nothing."""
        wanted = dict.fromkeys(route.listen for route in settings.route)
        opened = {
            url: MasterListener(self.pool, url, credentials.get(url))
            for url in wanted
            if url not in self.listeners
        }
        for_streams = dict.fromkeys(stream.listen for stream in settings.stream)
        opened_streams = {
            url: StreamListener(self.pool, url)
            for url in for_streams
            if url not in self._stream_listeners
        }
        coming: list[_Listener] = [*opened.values(), *opened_streams.values()]
        going: list[_Listener] = [each for url, each in self.listeners.items() if url not in wanted]
        going += [each for url, each in self._stream_listeners.items() if url not in for_streams]
        urls = (*wanted, *for_streams)
        ipv4 = {_port(url) for url in urls if url.address and ":" not in url.address.host}
        async with contextlib.AsyncExitStack() as on_error:
            for old in going:
                if old.url.address and any(_port(old.url) == _port(new.url) for new in coming):
                    await old.await_replies(monotonic() + _STOP_WAIT)  # it is in the way
                    old.stop_accepting()
                    on_error.push_async_callback(old.open)
                    on_error.push_async_callback(asyncio.sleep, _RELEASE_WAIT)
                    await asyncio.sleep(_RELEASE_WAIT)
            for new in coming:
                on_error.callback(new.close)
                if new.url.address:
                    await new.open(with_ipv4=_port(new.url) not in ipv4)
            key_log = await self.pool.prepare(settings)
            on_error.pop_all()
        self._settings = settings
        self.pool.configure(settings, key_log)
        self.listeners |= opened
        self._set_streams(opened_streams)
        return opened

    def _set_streams(self, opened: dict[ListenUrl, StreamListener]) -> None:
        self._stream_listeners |= opened
        for url, listener in list(self._stream_listeners.items()):
            streams = [stream for stream in self._settings.stream if stream.listen == url]
            listener.set_streams(streams)
            if not streams:
                self._stream_listeners.pop(url).close()
            for stream in streams if url in opened else ():
                log.info(
                    "stream listening", name=self.pool.name, on=listener.name, to=stream.target
                )

    async def _set_routes(
        self, opened: Collection[ListenUrl], credentials: dict[ListenUrl, Credentials]
    ) -> None:
        settings = self._settings
        for url, listener in self.listeners.items():
            listener.set_routes(
                [r for r in settings.route if r.listen == url], credentials.get(url)
            )
        patience = monotonic() + _STOP_WAIT
        for url in [url for url, listener in self.listeners.items() if not listener.routes]:
            await self.listeners[url].await_replies(patience)
            self.listeners.pop(url).close()
        for url, listener in self.listeners.items():
            if url in opened and url.path:  # a serial port is a master from its first moment
                await listener.open()
            self._announce(listener, is_new=url in opened)

    def _announce(self, listener: MasterListener, is_new: bool) -> None:
        for route in listener.routes if is_new else ():
            target = route.status(listener.name)["target"]
            log.info("ModwareClient listening", name=self.pool.name, on=listener.name, to=target)
        if listener.url.carrier == "tls":
            for text in (*listener.outages(), *listener.warnings()):
                log.warning(text)

    async def stop(self) -> None:
        for stream_listener in self._stream_listeners.values():
            stream_listener.close()
        listeners = self.listeners.values()
        for listener in listeners:
            listener.set_routes([])
            if listener.url.carrier in ("tcp", "tls"):  # the others still need their port, to reply
                listener.stop_accepting()
        patience = monotonic() + _STOP_WAIT
        while any(listener.occupied for listener in listeners) and monotonic() < patience:
            await asyncio.sleep(0.01)
        for listener in listeners:
            listener.close()
        await self.pool.stop()

    def status(self) -> dict[str, Any]:
        listeners, status = self.listeners.values(), self.pool.status()
        return {
            **status,
            "warnings": status["warnings"] + [text for d in listeners for text in d.warnings()],
            "outages": [text for listener in listeners for text in listener.outages()],
            "listen": self._names(),
            "devices": [route.status(d.name) for d in listeners for route in d.routes],
            "streams": [s for each in self._stream_listeners.values() for s in each.status()],
        }
