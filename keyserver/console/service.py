"""The console's web server."""

import asyncio
import logging
import ssl
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from importlib import resources
from typing import Any

from aiohttp import web

from keyserver.console.access import Access
from keyserver.console.pages import Pages
from keyserver.storage.store import Store
from modware.errors import ModwareError, SetupError
from modware.protocol import limits
from modware.runtime.events import Events, log
from modware.transport import sockets
from modware.transport.address import Address
from modware.transport.pending import PendingConnections

_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; script-src 'self'; "
    "connect-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Server": "Modware",
}
_FILES = {"console.css": "text/css", "console.js": "text/javascript", "icon.svg": "image/svg+xml"}


class Console:
    def __init__(
        self,
        store: Store,
        listen: Address,
        hosts: Iterable[str] = (),
        password: bytes | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        if not (listen.is_loopback or (tls and password)):
            raise SetupError(
                "console_exposed",
                f"anybody who reaches {listen} could see the plant; listen on 127.0.0.1, or give "
                "--tls-cert, --tls-key and --password-file",
            )
        self.events = Events()
        self.address, self._tls = listen, tls
        self._access = Access([listen.host, *hosts], password, self.events)
        self._pages, self._thread = Pages(store), ThreadPoolExecutor(1, "pages")
        self._connections = PendingConnections(limits.MAX_CONSOLE_CONNECTIONS, self._drop)
        # Its log would quote a malformed request, with the password in it.
        silent = logging.Logger("aiohttp", logging.CRITICAL)
        self._runner = web.AppRunner(
            self._application(), access_log=None, logger=silent, handler_cancellation=True,
            shutdown_timeout=1,
        )  # fmt: skip
        self._listener: asyncio.Server | None = None

    def _application(self) -> web.Application:
        @web.middleware
        async def guard(request: web.Request, handler: _Handler) -> web.StreamResponse:
            self._access.check(request)
            return await handler(request)

        async def finish(_request: web.Request, response: web.StreamResponse) -> None:
            response.headers.update(_HEADERS)
            response.headers["Connection"] = "close"
            response.force_close()

        app, pages = web.Application(middlewares=[guard]), self._pages
        app.on_response_prepare.append(finish)
        app.router.add_get("/", self._page(pages.home))
        app.router.add_get("/proxies/{name}", self._page(pages.proxy))
        for page in (pages.problems, pages.proxies, pages.keys, pages.history):
            app.router.add_get(f"/{page.__name__}", self._page(page))
        for name, kind in _FILES.items():
            app.router.add_get(f"/{name}", _file(name, kind))
        app.router.add_get("/health", self._health)
        return app

    def _page(self, render: Callable[..., str]) -> _Handler:
        def rendered(request: web.Request) -> tuple[int, str]:
            try:
                return 200, render(request.query, **request.match_info)
            except ModwareError as error:
                return 404 if error.code == "unknown_name" else 503, self._pages.failure(error)
            except Exception:
                log.exception("internal error")
                raise

        async def handle(request: web.Request) -> web.Response:
            loop = asyncio.get_running_loop()
            status, text = await loop.run_in_executor(self._thread, rendered, request)
            return web.Response(status=status, text=text, content_type="text/html")

        return handle

    async def _health(self, _request: web.Request) -> web.Response:
        """The console's own, and not the plant's."""
        try:
            await asyncio.get_running_loop().run_in_executor(self._thread, self._pages.overview)
        except ModwareError as error:
            return web.json_response({"healthy": False, "problems": [str(error)]}, status=503)
        return web.json_response({"healthy": True, "problems": []})

    def _accept(self) -> asyncio.Protocol:
        assert self._runner.server
        connection = self._runner.server()
        self._connections.enter(connection, "", limits.CONSOLE_TIMEOUT)
        return connection

    def _drop(self, connection: Any, _code: str) -> None:
        if connection.transport:  # most have long finished
            self.events.note("console_dropped", "", "dropped a slow or surplus connection")
            connection.transport.abort()

    async def start(self) -> None:
        await self._runner.setup()
        self._listener = await sockets.listen(self._accept, self.address, tls=self._tls)
        self.address = sockets.bound(self._listener)
        log.info("console listening", on=f"http{'s' if self._tls else ''}://{self.address}/")

    async def stop(self) -> None:
        if self._listener:
            self._listener.close()
        await self._runner.cleanup()
        self._thread.shutdown(wait=False, cancel_futures=True)

    def status(self) -> dict[str, Any]:
        return {"role": "console", "listen": [str(self.address)], "problems": []}


def _file(name: str, kind: str) -> _Handler:
    content = (resources.files(__package__) / "static" / name).read_bytes()

    async def handle(_request: web.Request) -> web.Response:
        return web.Response(body=content, content_type=kind, charset="utf-8")

    return handle
