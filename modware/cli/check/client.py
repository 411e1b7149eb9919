"""The walk from a client. Its session is a probe's, which replaces no running one."""

import asyncio
import contextlib
from time import monotonic
from typing import Any

from modware.cli.check.walk import Broken, Walk, describe_read, probe_link
from modware.client.sessions import reasons
from modware.client.sessions.dialer import Contact
from modware.client.settings import ClientSettings, Target
from modware.daemon import monitor
from modware.errors import ModwareError
from modware.identity.link import KeyServerLink
from modware.protocol import requests
from modware.protocol.control import Control, Inspect, Inspection
from modware.runtime.events import Events
from modware.transport.connection import Connection, Handler
from modware.transport.handshakes import time_limit

_FIREWALL = (
    "check that `modware server` runs there, its address in `keyserver list`, and the firewall"
)
_LIVELY = 5.0  # a device that has answered somebody this recently is not dead


class _Answers(Handler):
    def __init__(self) -> None:
        self._queue: asyncio.Queue[Any] = asyncio.Queue()

    def on_record(self, reference: Any, plaintext: bytes, now: float) -> None:
        self._queue.put_nowait(requests.decode_response(plaintext))

    def on_control(self, message: Control, body: bytes) -> None:
        if isinstance(message, Inspection):
            self._queue.put_nowait(message)

    def on_closed(self, error: ModwareError) -> None:
        self._queue.put_nowait(error)

    async def next(self) -> Any:
        async with time_limit("the server's answer"):
            answer = await self._queue.get()
        if isinstance(answer, ModwareError):
            raise answer
        return answer


async def walk_client(walk: Walk, settings: ClientSettings, unit: int | None) -> None:
    async with probe_link(walk, settings.keys, "client") as link:
        in_force = await _running_targets(walk, settings)
        targets = (
            settings.targets()
            or in_force
            or [Target(name) for name in link.in_force.roster.servers]
        )
        if not targets:
            name = link.identity.name
            raise walk.failed("roster", f"it is empty; run: keyserver allow {name} SERVER")
        for server in dict.fromkeys(target.server for target in targets):
            with contextlib.suppress(Broken):
                await _walk_to(walk, link, [t for t in targets if t.server == server], unit)


async def _running_targets(walk: Walk, settings: ClientSettings) -> list[Target]:
    with walk.hop("service"):
        running = await asyncio.to_thread(monitor.running, settings.keys)
    front_ends = {"mqtt" if "broker" in status else "client" for status in running}
    wanted = ["client"] * bool(settings.route) + ["mqtt"] * bool(settings.mqtt)
    for command in wanted or ([] if running else ["client"]):
        if command not in front_ends:
            what = "MQTT BRIDGE" if command == "mqtt" else "CLIENT"
            message = f"NO {what} IS RUNNING with these keys; start `modware {command}`"
            walk.not_in_force("service", message)
    for status in running:
        walk.passed("service", f"running as pid {status['pid']}, on {', '.join(status['listen'])}")
        sick = not status.get("healthy", not status["problems"])
        for number, problem in enumerate(status["problems"]):
            report = walk.failed if walk.strict and sick and not number else walk.warned
            report("service", problem)
    in_force = {route["target"] for status in running for route in status["devices"]}
    for target in settings.targets() if front_ends >= set(wanted) else ():
        if (name := "/".join(filter(None, target[:2]))) not in in_force:
            walk.not_in_force("service", f"the route to {name} is not in force yet; reload")
    routes = (route["target"].partition("/") for status in running for route in status["devices"])
    return [Target(server, device or None) for server, _, device in routes]


async def _walk_to(
    walk: Walk, link: KeyServerLink, targets: list[Target], unit: int | None
) -> None:
    server = targets[0].server
    contact = Contact(server, link, Events())
    with walk.hop("roster"):
        walk.passed("roster", f"{server} is allowed, at {contact.address()}")
    if link.synced.is_set() or not contact.verified():
        with walk.hop("VerifyHost", _FIREWALL, server):
            key, ip, mac, warning = await contact.verify_host(contact.listed()[0])
        link.identity.verified[server, key.fingerprint] = key
        walk.passed("VerifyHost", f"{server} holds its key, at {ip}, MAC {mac or 'none'}")
        if warning:
            walk.warned("VerifyHost", warning)
    else:
        walk.skipped("VerifyHost", f"{server} was verified earlier")
    answers = _Answers()
    with walk.hop("session", _FIREWALL, server):
        connection, agreed = await contact.connect()
        connection.start(agreed.session, answers)
    walk.passed("session", f"{server} accepts this client")
    try:
        for target in dict.fromkeys(targets):
            with contextlib.suppress(Broken), walk.hop("device", "see the server's log", server):
                await _probe(walk, connection, answers, target, unit)
    finally:
        connection.close()


async def _probe(
    walk: Walk, connection: Connection, answers: _Answers, target: Target, unit: int | None
) -> None:
    question = Inspect(target.device or "", unit)
    connection.send_control(question)
    found: Inspection = await answers.next()
    if not found.device:
        raise walk.failed("device", f"{target.server}: {found.error}")
    name = f"{target.server}/{found.device}"
    if not found.probe:
        if found.error:
            raise walk.failed("device", f"{name}: {found.error}")
        return walk.skipped("device", f"{name}: no rule allows a read of it; see `keyserver show`")
    unit, read, session = found.probe[0], found.probe[1:], connection.session
    if len(read) != 5 or read[0] not in (1, 2, 3, 4):
        raise walk.failed("device", f"{name}: the server offered a probe that is no read")
    deadline = session.peer_clock(monotonic() + target.timeout)
    request = requests.encode_request(deadline, 0, question.device.encode(), unit, read)
    connection.send(session.records.request(request, None))
    _, outcome, _, payload = await answers.next()
    if outcome == requests.ANSWERED:
        good, words = describe_read(unit, read, payload)
        if not good:
            raise walk.failed("device", f"{name}: {words}")
        return walk.passed("device", f"{name} {words}")
    connection.send_control(question)
    found = await answers.next()
    code, words = reasons.explain(payload)
    if found.error:
        raise walk.failed("device", f"{name}: {found.error}")
    silent = code in ("device_timeout", "unit_down")
    if silent and question.unit is None and found.idle is not None and found.idle < _LIVELY:
        return walk.passed(
            "device", f"{name} answers its masters, but not at unit {unit}; try --unit"
        )
    raise walk.failed("device", f"{name}, unit {unit}: {words}")
