"""The hops from a server. A running one is asked about its devices, since some allow only one
connection.
"""

import asyncio
import contextlib
from collections.abc import Sequence
from pathlib import Path
from time import monotonic
from typing import Any

from modware.cli import output
from modware.cli.check import streams
from modware.cli.check.report import CheckReport, HopFailed, describe_read, probe_link
from modware.client.sessions import reasons
from modware.daemon import monitor
from modware.protocol.control import Roster
from modware.protocol.limits import CONNECT_TIMEOUT, MAX_DIALLED
from modware.protocol.requests import ANSWERED
from modware.runtime.events import Events, ReplyStats
from modware.runtime.outages import describe_units
from modware.server.devices import advice
from modware.server.devices.access import DeviceAccess
from modware.server.devices.port import DevicePort
from modware.server.devices.queue import Job
from modware.server.devices.settings import DeviceSettings
from modware.server.mismatches import mismatches
from modware.server.settings import ServerSettings
from modware.transport import sockets
from modware.transport.address import Address

_READ = b"\x03\0\0\0\1"


class _ProbeOwner:
    name = "check"

    def __init__(self) -> None:
        self.result: asyncio.Future[tuple[int, bytes]] = asyncio.Future()

    def finish(self, job: Job, outcome: int, payload: bytes) -> None:
        if not self.result.done():
            self.result.set_result((outcome, payload))


async def check_server(
    report: CheckReport,
    keys: Path,
    settings: ServerSettings | None,
    unit: int | None,
    further: Sequence[Address],
) -> None:
    async with probe_link(report, keys, "server", further) as link:
        # Not the roster in force, which lacks timed rules until their time is known.
        if clients := sorted((link.identity.roster or Roster()).clients):
            report.passed("roster", f"{len(clients)} allowed: {', '.join(clients[:10])}")
        else:
            name = link.identity.name
            report.failed(
                "roster",
                f"no allowed client has joined; let it join, or run: keyserver allow CLIENT {name}",
            )
    with report.hop("service"):
        running = await asyncio.to_thread(monitor.running, keys)
    if running:
        devices = [device["name"] for device in running[0]["devices"]]
        named = [stream["name"] for stream in running[0].get("streams", ())]
        for warning in mismatches(link, Address.parse(running[0]["listen"][0]), devices, named):
            report.warned("configuration", warning)
        return _report_running(report, running[0], settings)
    if settings is None:
        return report.not_in_force("device", "NO SERVER IS RUNNING; start it, or give --device URL")
    devices, named = [d.name for d in settings.device], [s.name for s in settings.stream]
    for warning in mismatches(link, settings.listen, devices, named):
        report.warned("configuration", warning)
    with report.hop("service"):  # a server on this port would hold the device
        (await sockets.listen(asyncio.Protocol, settings.listen)).close()
    report.not_in_force("service", f"NO SERVER IS RUNNING; {settings.listen} is free for it")
    for device in settings.device:
        with contextlib.suppress(HopFailed), report.hop("device"):
            await _probe(report, device, 1 if unit is None else unit)
    for stream in settings.stream:
        fix = "check the stream's url, power and cable"
        with contextlib.suppress(HopFailed), report.hop("stream", fix, stream.name):
            await streams.probe_directly(report, stream)


def _report_running(
    report: CheckReport, status: dict[str, Any], settings: ServerSettings | None
) -> None:
    report.passed("service", f"running as pid {status['pid']}, on {status['listen'][0]}")
    report.running_warnings(status)
    for problem in (p for p in status["problems"] if not p.startswith(("device ", "stream "))):
        report.failed("service", problem)
    for device in status["devices"]:
        name, down = device["name"], device["units_down"]
        if error := advice.on_status(device):
            report.failed("device", f"{name}: {error}")
        elif down:
            report.failed("device", f"{name}: {describe_units(down)}")
        else:
            last = output.ago(device["last_reply_age"])
            report.passed("device", f"{name} is connected; last good reply: {last}")
    streams.report_running(report, status.get("streams", ()))
    for hop in ("device", "stream"):
        in_force = {(each["name"], each["target"]) for each in status.get(f"{hop}s", ())}
        for each in getattr(settings, hop, ()):
            if (each.name, str(each.url)) not in in_force:
                report.not_in_force(hop, f"{each.name} at {each.url} is not in force yet; reload")


async def _probe(report: CheckReport, settings: DeviceSettings, unit: int) -> None:
    access = DeviceAccess(Events())
    async with access.changing([settings]):
        pass
    port, asker = DevicePort(settings, Events(), ReplyStats(), access=access), _ProbeOwner()
    deadline = monotonic() + (MAX_DIALLED + 1) * CONNECT_TIMEOUT + settings.connect_delay + 1
    try:
        port.line.submit(Job(asker, 0, 0, unit, _READ, deadline))
        outcome, payload = await asker.result
    finally:
        port.close()
        access.close()
    good, words = False, f"unit {unit}: {reasons.explain(payload)[1]}"
    if outcome == ANSWERED:
        good, words = describe_read(unit, _READ, payload)
    elif port.line.connector.error:
        words = advice.on_unreachable(port.line.connector.error)
    else:
        words += advice.on_never_answered(settings)
    if not good:
        raise report.failed("device", f"{settings.name}: {words}")
    report.passed("device", f"{settings.name} {words}")
