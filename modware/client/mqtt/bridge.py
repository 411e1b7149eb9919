"""ModwareClient, with MQTT as its front end: decides what becomes of each message."""

import asyncio
import socket
import ssl
from time import monotonic
from typing import Any

from modware.client.mqtt import text, tls
from modware.client.mqtt.connection import Delivery
from modware.client.mqtt.link import BrokerLink
from modware.client.mqtt.settings import BridgeSettings, MqttSettings
from modware.client.mqtt.target import Device, Target
from modware.client.sessions.pool import SessionPool
from modware.errors import ProtocolError, SetupError
from modware.modbus.dialects import STANDARD
from modware.protocol.crypto import sha256
from modware.runtime.events import log

_STOP_WAIT = 2.0  # for responses that are already on their way


def _mqtt_of(settings: BridgeSettings) -> MqttSettings:
    if not settings.mqtt or not settings.mqtt.target:
        raise SetupError(
            "no_target",
            "there is no target; add --target 192.0.2.7:502=SERVER, or an [[mqtt.target]]",
        )
    return settings.mqtt


class Bridge:
    def __init__(self, settings: BridgeSettings) -> None:
        self._settings = _mqtt_of(settings)
        self.pool = SessionPool(settings)
        self.events = self.pool.events
        self._link: BrokerLink | None = None
        self._devices: dict[tuple[str, str | None], Device] = {}
        self._targets: dict[text.Place, Target] = {}
        self._warnings: list[str] = []
        self._stopping = False

    async def start(self) -> None:
        settings = self._settings
        context = await asyncio.to_thread(tls.context_for, settings)
        self.pool.configure(self.pool.settings, await self.pool.prepare(self.pool.settings))
        # A broker lets only one client at a time hold an id.
        self.pool.start(("mqtt", settings.broker, self._client_id()), self.status)
        self._set_targets()
        self._connect(context)

    async def reload(self, settings: BridgeSettings) -> None:
        """Whatever can fail comes first, so that a bad configuration changes nothing."""
        new, old = _mqtt_of(settings), self._settings
        context = await asyncio.to_thread(tls.context_for, new)
        self.pool.configure(settings, await self.pool.prepare(settings))
        self._settings = new
        self._set_targets()
        assert self._link
        if new.for_broker() == old.for_broker():
            self._link.tls = context  # a renewed certificate serves from the next connection on
        else:
            await self._link.stop()
            self._connect(context)
        await self.pool.keep_only(target.server for target in new.target)

    async def stop(self) -> None:
        self._stopping = True
        for device in self._devices.values():
            device.leave()
        patience = monotonic() + _STOP_WAIT
        while self._owes_responses() and monotonic() < patience:
            await asyncio.sleep(0.01)
        await self.pool.stop()
        if self._link:
            await self._link.stop()

    def _owes_responses(self) -> bool:
        connection = self._link and self._link.connection
        waiting = any(device.pending for device in self._devices.values())
        return bool(connection and (waiting or connection.unsent))

    def _client_id(self) -> str:
        """The default outlives a restart, and fits the 23 characters that every broker takes."""
        ours = (socket.gethostname(), self.pool.name, self._settings.request_topic)
        digest = sha256("\0".join(ours).encode(errors="replace"))
        return self._settings.client_id or f"modware{digest.hex()[:16]}"

    def _connect(self, context: ssl.SSLContext | None) -> None:
        self._link = BrokerLink(
            self._settings, self._client_id(), context, self.events, self._on_delivery
        )

    def _set_targets(self) -> None:
        old, self._devices, self._targets = self._devices, {}, {}
        for own in self._settings.target:
            key = (own.server, own.device)
            if key not in self._devices:
                kept = old.pop(key, None)
                self._devices[key] = kept or Device(self.pool, *key, self._respond)
            target = self._targets[own.place] = Target(own, self._settings, self._devices[key])
            log.info("MQTT target", name=target.name, to=target.device.label)
        for device in old.values():
            device.leave()
        self._warnings = self._settings.warnings()
        for warning in self._warnings:
            log.warning(warning)

    def _respond(self, cookie: int, result: str) -> None:
        assert self._link
        self._link.respond(cookie, result)

    def _on_delivery(self, delivery: Delivery) -> None:
        message = delivery.message
        if text.is_response(message):  # ours or another bridge's: to answer it would never end
            self.events.counts["response_ignored", ""] += 1
        elif delivery.replayed:  # nor is it answered: its cookie may be in use again
            why = "ignoring a retained or redelivered request; publish without retain"
            self.events.note("replayed_request", "", why, cookie=text.cookie_of(message))
        else:
            try:
                command = text.parse(message)
            except ProtocolError as error:
                cookie = text.cookie_of(message)
                self.events.failed(error, "", "invalid request", cookie=cookie)
                self._respond(cookie, text.INVALID)
            else:
                self._consider(command, delivery)

    def _consider(self, command: text.Command, delivery: Delivery) -> None:
        target = self._targets.get(command.place)
        if target and target.unit:
            command = command._replace(unit=target.unit)

        def refuse(result: str, code: str, why: str) -> None:
            asked: dict[str, Any] = STANDARD.describe(command.pdu)
            self.events.note(
                code, target.name if target else "", why, cookie=command.cookie,
                target=str(command.place), unit=command.unit, **asked,
            )  # fmt: skip
            self._respond(command.cookie, result)

        if delivery.retained:
            refuse(text.RETAINED, "retained_request", "not executed; publish without retain")
        elif target is None:
            refuse(text.BLOCKED, "unmapped_target", "blocked: no such target; map it with --target")
        elif not target.allows(command):
            refuse(text.BLOCKED, "no_mqtt_rule", "blocked: the file's rules do not allow all of it")
        elif monotonic() >= delivery.sent + command.timeout:
            refuse(text.EXPIRED, "stale_request", "not executed: it was held up past its TIMEOUT")
        elif self._stopping:
            refuse(text.NOT_SENT, "stopping", "not executed: the bridge is stopping")
        else:
            target.device.submit(command, delivery.sent, may_be_copy=self._settings.qos == 1)

    def status(self) -> dict[str, Any]:
        status, broker, link = self.pool.status(), self._settings.broker, self._link
        up = bool(link and link.connection)
        error = None if up else str((link and link.failure) or "connecting")
        return {
            **status,
            "listen": [f"{self._settings.request_topic} at {broker}"],
            "broker": {"address": str(broker), "up": up, "error": error},
            "devices": [target.status() for target in self._targets.values()],
            "warnings": status["warnings"] + self._warnings,
            "problems": status["problems"] + ([] if up else [f"broker {broker}: {error}"]),
        }
