"""The hop to a stream's device. It is connected to, and sent nothing."""

from collections.abc import Iterable
from typing import Any

from modware.cli.check.answers import Answers
from modware.cli.check.report import CheckReport
from modware.client.sessions.streams import too_old
from modware.protocol.control import Inspect, Inspection, StreamOpen, StreamState, WatchStream
from modware.server.streams.settings import StreamSettings
from modware.transport import sockets
from modware.transport.connection import Connection
from modware.transport.streams import StreamSocket


async def probe_through(
    report: CheckReport, connection: Connection, answers: Answers, server: str, name: str
) -> None:
    """From a client."""
    connection.send_control(WatchStream(name))
    connection.send_control(Inspect())
    state: StreamState | None = None
    while not isinstance(answer := await answers.next(), Inspection):
        state = answer
    if state is None:
        raise too_old(server)
    connection.send_control(StreamOpen(1, name, probe=True))
    while isinstance(answer := await answers.next(), StreamState):
        pass
    if answer.code not in ("probed", "in_use"):
        raise report.failed("stream", f"{server}/{name}: {answer.message}")
    report.passed("stream", f"{server}/{name}: {answer.message}")


async def probe_directly(report: CheckReport, settings: StreamSettings) -> None:
    """From a server that is not running."""
    transport, _ = await sockets.dial(
        lambda: StreamSocket("device", lambda _: None), settings.url.address
    )
    transport.abort()
    report.passed("stream", f"{settings.name}: {settings.url} takes connections")


def report_running(report: CheckReport, streams: Iterable[dict[str, Any]]) -> None:
    """What a running proxy knows, without a new connection."""
    for stream in streams:
        name = f"{stream['name']} to {stream['target']}"
        if error := stream.get("obstacle") or stream["error"]:
            report.failed("stream", f"{name}: {error}")
        elif stream["connections"]:
            report.passed("stream", f"{name} is in use")
        else:
            report.skipped("stream", f"{name}: nobody is using it, so its device was not tried")
