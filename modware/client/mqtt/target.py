"""A target: the device that a name in a message leads to, and the requests on their way there."""

from collections.abc import Callable
from typing import Any

from modware.client.mqtt import rules, text
from modware.client.mqtt.repeats import LastWrite, Write
from modware.client.mqtt.settings import MqttSettings, TargetSettings
from modware.client.sessions.health import RouteHealth
from modware.client.sessions.pool import SessionPool
from modware.client.sessions.request import Request
from modware.modbus import pdu as modbus
from modware.protocol.requests import ANSWERED, UNKNOWN

MAX_PENDING = 256  # per device, so that a dead one holds up no other


class Device:
    """To the server, this is one master. All the names that lead here share it, and its order."""

    def __init__(
        self, pool: SessionPool, server: str, name: str | None, respond: Callable[[int, str], None]
    ) -> None:
        self.dispatcher = pool.dispatcher(server)
        self.label = f"{server}/{name}" if name else server
        self.present, self.origin = True, "MQTT"
        self.pending: dict[Request, tuple[int, Write | None]] = {}  # with its cookie
        self._events, self._respond = pool.events, respond
        self._master, self._name = pool.master_id(), (name or "").encode()
        self.health = RouteHealth(self.dispatcher, self._name)
        self._last_write = LastWrite()

    def submit(self, command: text.Command, sent: float, may_be_copy: bool) -> None:
        if may_be_copy and (original := self._last_write.original_of(command, sent)):
            self._events.note(
                "repeated_write", self.label,
                "not executing a second copy of a write; give each new command a new cookie",
                cookie=command.cookie,
            )  # fmt: skip
            if original.result:  # else the response that is coming serves both
                self._respond(command.cookie, original.result)
        elif len(self.pending) >= MAX_PENDING:
            self._events.note(
                "bridge_busy", self.label, f"{MAX_PENDING} requests wait for the device; poll less"
            )
            self._respond(command.cookie, text.TOO_MANY)
        else:
            expires = sent + command.timeout
            request = Request(
                self, self._master, self._name, command.unit, command.pdu, sent, expires
            )
            write = None if modbus.is_read(command.pdu) else self._last_write.begin(command, sent)
            self.pending[request] = (command.cookie, write)
            self.dispatcher.submit(request)

    def on_outcome(self, request: Request, now: float) -> None:
        cookie, write = self.pending.pop(request)
        self.health.record(request, now)
        result = text.result(request.pdu, request.outcome, request.payload)
        if write:
            write.result = result
            if request.outcome not in (ANSWERED, UNKNOWN):
                self._last_write.forget(write)
        self._respond(cookie, result)

    def hang_up(self) -> None:
        """A controller has no connection to close. Its next request opens a new one."""

    def leave(self) -> None:
        """Drop what has not reached the device."""
        self.present = False
        self.dispatcher.master_left(self._master)


class Target:
    def __init__(self, own: TargetSettings, settings: MqttSettings, device: Device) -> None:
        self.name, self.unit, self.device = str(own.place), own.slave_id, device
        every = (each.rule() for each in settings.rule)
        self.rules = [rule for rule in every if rule.covers(own.place)]
        self._count_from = settings.rules_count_from

    def allows(self, command: text.Command) -> bool:
        return rules.allows(self.rules, command.unit, command.pdu, self._count_from)

    def status(self) -> dict[str, Any]:
        return {"name": self.name, "target": self.device.label, **self.device.health.status()}
