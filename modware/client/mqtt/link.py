"""Keeps a connection to the broker."""

import asyncio
import ssl
from collections.abc import Callable
from time import monotonic

from modware.client.mqtt import text
from modware.client.mqtt.connection import Connection, Delivery
from modware.client.mqtt.settings import MqttSettings
from modware.errors import ModwareError
from modware.protocol.rate import Backoff
from modware.runtime import tasks
from modware.runtime.events import Events, log

_SETTLED = 10.0  # seconds; two clients with one id keep throwing each other out sooner than this


class BrokerLink:
    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        tls: ssl.SSLContext | None,
        events: Events,
        deliver: Callable[[Delivery], None],
    ) -> None:
        self.settings, self.tls, self._events = settings, tls, events
        self.connection: Connection | None = None
        """While it is subscribed."""
        self.failure: ModwareError | None = None
        self._client_id, self._deliver = client_id, deliver
        self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        await tasks.cancel([self._task])

    async def _run(self) -> None:
        backoff = Backoff()
        while True:
            started = monotonic()
            self.failure = await self._hold()
            self._events.failed(self.failure, "", "no broker", broker=self.settings.broker)
            if monotonic() - started > _SETTLED:
                backoff.succeeded()
            backoff.failed(monotonic())
            await asyncio.sleep(backoff.due() - monotonic())

    async def _hold(self) -> ModwareError:
        connection = Connection(
            self.settings, self._client_id, self.tls, self._deliver, self._ready, self._dropped
        )
        try:
            return await connection.run()
        finally:
            self.connection = None

    def _ready(self, connection: Connection) -> None:
        self.connection, self.failure = connection, None
        log.info("subscribed", broker=self.settings.broker, topic=self.settings.request_topic)

    def _dropped(self, why: str) -> None:
        self._events.note("response_dropped", "", f"dropped a response: {why}")

    def respond(self, cookie: int, result: str) -> None:
        if self.connection is None:
            return self._dropped("the broker is away; the controller must ask again")
        if result.startswith("OK ") and not self.connection.fits(f"{cookie} {result}"):
            why = "the values are over the broker's maximum packet size; raise it, or read fewer"
            self._events.note("response_too_long", "", why, cookie=cookie)
            result = text.TOO_LONG
        self.connection.respond(f"{cookie} {result}")
