"""The hops from a client. Its session is a probe's, which replaces no running one."""

import asyncio
import contextlib
import math
from collections.abc import Sequence
from functools import partial
from time import monotonic
from typing import Any

from modware.cli import output
from modware.cli.check import speed, streams
from modware.cli.check.answers import Answers
from modware.cli.check.report import CheckReport, HopFailed, describe_read, probe_link
from modware.client.sessions import reasons
from modware.client.sessions.calls import IncomingCalls
from modware.client.sessions.dialer import ServerDialer
from modware.client.settings import ClientSettings, Target
from modware.daemon import monitor
from modware.identity.link import KeyServerLink
from modware.protocol import requests
from modware.protocol.control import Inspect, Inspection
from modware.protocol.times import LinkTimes
from modware.runtime.events import Events
from modware.transport.address import Address
from modware.transport.connection import Connection

_FIREWALL = (
    "check that `modware server` runs there, its address in `keyserver list`, and the firewall"
)
_LIVELY = 5.0  # a device that has answered somebody this recently is not dead


async def check_client(
    report: CheckReport, settings: ClientSettings, unit: int | None, further: Sequence[Address]
) -> None:
    async with probe_link(report, settings.keys, "client", further) as link:
        with report.hop("service"):
            running = await asyncio.to_thread(monitor.running, settings.keys)
        in_force, roster = _running_targets(report, settings, running), link.in_force.roster
        targets = _configured(settings) or in_force or [Target(name) for name in roster.servers]
        if not targets:
            name = link.identity.name
            raise report.failed("roster", f"it is empty; run: keyserver allow {name} SERVER")
        with contextlib.closing(IncomingCalls(link, Events(), lambda _: None)) as calls:
            for server in dict.fromkeys(target.server for target in targets):
                own = [target for target in targets if target.server == server]
                dials_out = server in roster.servers and roster.servers[server].dials_out
                with contextlib.suppress(HopFailed):
                    if dials_out and running:
                        _check_through(report, running, own)
                        continue
                    with report.hop("service"):
                        await calls.listen(settings.accept if dials_out else calls.address)
                    dialer = ServerDialer(server, link, Events(), calls)
                    await _check_server_path(report, link, dialer, own, unit)


def _configured(settings: ClientSettings) -> list[Target]:
    return settings.targets() + [Target(s.server, stream=s.name) for s in settings.stream]


def _check_through(
    report: CheckReport, running: list[dict[str, Any]], targets: list[Target]
) -> None:
    """A server that dials out calls only the running client, so we go by what that knows."""
    server = targets[0].server
    report.passed("roster", f"{server} is allowed, and dials out")
    peers = [peer for status in running for peer in status["peers"] if peer["name"] == server]
    peer = next((peer for peer in peers if peer["up"]), None)
    if peer is None:
        why = peers[0]["error"] if peers else "it has not called, or no route leads to it"
        raise report.failed("session", f"{server}: {why}")
    times = LinkTimes(patience=peer["patience"])
    _report_session(report, f"{server} has called", peer["round_trip"], times, targets)
    routes = {route["target"]: route for status in running for route in status["devices"]}
    wanted = {f"{server}/{target.stream}" for target in targets}
    streams.report_running(report, (s for s in _streams_of(running) if s["target"] in wanted))
    modbus = (target for target in targets if not target.stream)
    for name in dict.fromkeys("/".join(filter(None, target[:2])) for target in modbus):
        if name in routes and routes[name]["error"]:
            report.failed("device", f"{name}: {routes[name]['error']}")
        elif name in routes:
            last = output.ago(routes[name]["last_reply_age"])
            report.passed("device", f"{name} is connected; last good reply: {last}")


def _streams_of(running: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [stream for status in running for stream in status.get("streams", ())]


def _report_session(
    report: CheckReport, what: str, round_trip: float, times: LinkTimes, targets: list[Target]
) -> None:
    server = targets[0].server
    report.passed("session", f"{what}, {speed.describe(round_trip)}")
    if warning := speed.too_slow(round_trip, server, times):
        report.warned("session", warning)
    timeout = min((target.timeout for target in targets if not target.stream), default=math.inf)
    if warning := reasons.too_slow(round_trip, timeout):
        add = report.failed if round_trip >= timeout else report.warned
        add("session", f"{server}: {warning}")


def _running_targets(
    report: CheckReport, settings: ClientSettings, running: list[dict[str, Any]]
) -> list[Target]:
    front_ends = {"mqtt" if "broker" in status else "client" for status in running}
    wanted = ["client"] * bool(settings.route or settings.stream) + ["mqtt"] * bool(settings.mqtt)
    for command in wanted or ([] if running else ["client"]):
        if command not in front_ends:
            what = "MQTT BRIDGE" if command == "mqtt" else "CLIENT"
            message = f"NO {what} IS RUNNING with these keys; start `modware {command}`"
            report.not_in_force("service", message)
    for status in running:
        report.passed(
            "service", f"running as pid {status['pid']}, on {', '.join(status['listen'])}"
        )
        report.running_warnings(status)
        sick = not status.get("healthy", not status["problems"])
        for number, problem in enumerate(status["problems"]):
            add = report.failed if report.strict and sick and not number else report.warned
            add("service", problem)
    in_force = {route["target"] for status in running for route in status["devices"]}
    for target in settings.targets() if front_ends >= set(wanted) else ():
        if (name := "/".join(filter(None, target[:2]))) not in in_force:
            report.not_in_force("service", f"the route to {name} is not in force yet; reload")
    carried = [stream["target"] for stream in _streams_of(running)]
    for stream in settings.stream if front_ends >= set(wanted) else ():
        if stream.target not in carried:
            report.not_in_force(
                "service", f"the stream {stream.target} is not in force yet; reload"
            )
    routes = (route["target"].partition("/") for status in running for route in status["devices"])
    return [Target(server, device or None) for server, _, device in routes] + [
        Target(server, stream=name) for server, _, name in (t.partition("/") for t in carried)
    ]


async def _check_server_path(
    report: CheckReport,
    link: KeyServerLink,
    dialer: ServerDialer,
    targets: list[Target],
    unit: int | None,
) -> None:
    server = targets[0].server
    measured = partial(speed.measured_on_timeout, dialer.addresses, server, dialer.times)
    with report.hop("roster"):
        where = " or ".join(map(str, dialer.addresses()))
        how = "and dials out" if dialer.entry().dials_out else f"at {where}"
        report.passed("roster", f"{server} is allowed, {how}")
    if link.synced.is_set() or not dialer.verified():
        with report.hop("VerifyHost", _FIREWALL, server):
            async with measured():
                key, ip, mac, warning = await dialer.verify_host(dialer.listed()[0])
        link.identity.verified[server, key.fingerprint] = key
        report.passed("VerifyHost", f"{server} holds its key, at {ip}, MAC {mac or 'none'}")
        if warning:
            report.warned("VerifyHost", warning)
    else:
        report.skipped("VerifyHost", f"{server} was verified earlier")
    answers = Answers(dialer.times)
    with report.hop("session", _FIREWALL, server):
        async with measured():
            connection, agreed = await dialer.connect()
        connection.start(agreed.session, answers)
    try:
        with report.hop("session", _FIREWALL, server):
            began = monotonic()
            connection.send_control(Inspect())
            await answers.next()
        what = f"{server} accepts this client"
        _report_session(report, what, monotonic() - began, dialer.times, targets)
        for target in dict.fromkeys(targets):
            hop = "stream" if target.stream else "device"
            with contextlib.suppress(HopFailed), report.hop(hop, "see the server's log", server):
                if target.stream:
                    await streams.probe_through(report, connection, answers, server, target.stream)
                else:
                    chosen = target.unit if unit is None else unit
                    await _probe(report, connection, answers, target, chosen)
    finally:
        connection.close()


async def _probe(
    report: CheckReport, connection: Connection, answers: Answers, target: Target, unit: int | None
) -> None:
    question = Inspect(target.device or "", unit)
    connection.send_control(question)
    found: Inspection = await answers.next()
    if not found.device:
        raise report.failed("device", f"{target.server}: {found.error}")
    name = f"{target.server}/{found.device}"
    if not found.probe:
        if found.error:
            raise report.failed("device", f"{name}: {found.error}")
        return report.skipped(
            "device", f"{name}: no rule allows a read of it; see `keyserver show`"
        )
    unit, read, session = found.probe[0], found.probe[1:], connection.session
    if len(read) != 5 or read[0] not in (1, 2, 3, 4):
        raise report.failed("device", f"{name}: the server offered a probe that is no read")
    deadline = session.peer_clock(monotonic() + target.timeout)
    request = requests.encode_request(deadline, 0, question.device.encode(), unit, read)
    connection.send(session.records.request(request, None))
    _, outcome, _, payload = await answers.next()
    if outcome == requests.ANSWERED:
        good, words = describe_read(unit, read, payload)
        if not good:
            raise report.failed("device", f"{name}: {words}")
        return report.passed("device", f"{name} {words}")
    connection.send_control(question)
    found = await answers.next()
    code, words = reasons.explain(payload)
    if found.error:
        raise report.failed("device", f"{name}: {found.error}")
    silent = code in ("device_timeout", "unit_down")
    if silent and question.unit is None and found.idle is not None and found.idle < _LIVELY:
        return report.passed(
            "device", f"{name} answers its masters, but not at unit {unit}; try --unit"
        )
    raise report.failed("device", f"{name}, unit {unit}: {words}")
