"""A small HTTP endpoint for `modware status` and `reload`, Prometheus and health checks.

/metrics, /health and /ready are served where `metrics` says, if it is set. /status and /reload are
served on a loopback port of their own, to whoever can read the secret in `<keys>/run/<pid>.json`.
"""

import asyncio
import contextlib
import hmac
import json
import os
import secrets
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import psutil

from modware import __version__
from modware.daemon.reloading import Reloader
from modware.errors import LinkError, ModwareError, SetupError
from modware.protocol import limits
from modware.protocol.rate import RateLimit
from modware.runtime import files, logs
from modware.runtime.events import Events, log
from modware.runtime.outages import all_problems
from modware.transport.address import Address
from modware.transport.pending import PendingConnections
from modware.transport.sockets import bound, endpoint, listen

_Reply = tuple[str, str, bytes]  # status, content type, body
_Answer = Callable[[bytes, bytes], _Reply | asyncio.Future[_Reply]]  # from the method and path
_READS = (b"GET", b"HEAD")
_NOT_FOUND = ("404 Not Found", "text/plain", b"not found\n")

RELOAD_TIMEOUT = 60.0
"""Seconds that `modware reload` waits for the outcome."""


class _Announcement(files.Stored, frozen=True):
    port: int
    secret: str


class Service(Protocol):
    events: Events

    async def start(self) -> None: ...

    async def stop(self) -> None:
        """Also called when `start` failed half-way."""

    def status(self) -> dict[str, Any]:
        """JSON. `problems` lists, in words, what makes the service unhealthy.

        Any `outages`, and entries of `devices` that are not `ready`, count only against /ready.
        """


class Monitor:
    def __init__(self, service: Service, reloader: Reloader | None = None) -> None:
        self._service, self._reloader = service, reloader
        self._secret = secrets.token_hex(16)
        self._listeners: list[asyncio.Server] = []
        self._run_file: Path | None = None
        self._renders = RateLimit(limits.MONITOR_RENDERS)
        self._rendered: dict[bytes, _Reply] = {}

    async def start(self, keys: Path | None, metrics: Address | None) -> None:
        if metrics:
            log.info(
                "serving /metrics, /health and /ready", on=await self._listen(metrics, self._public)
            )
        if keys:
            address = await self._listen(Address("127.0.0.1", 0), self._private)
            try:
                self._run_file = await asyncio.to_thread(self._announce, keys / "run", address.port)
            except ModwareError as error:
                log.warning(f"`modware status` will not find this process: {error}")

    def stop(self) -> None:
        for listener in self._listeners:
            listener.close()
        if self._run_file:
            with contextlib.suppress(SetupError):
                files.delete(self._run_file)

    def _announce(self, directory: Path, port: int) -> Path:
        files.make_directory(directory)
        for old in directory.glob("*.json"):
            if old.stem.isdigit() and not _exists(int(old.stem)):
                with contextlib.suppress(OSError):
                    old.unlink()
        path = directory / f"{os.getpid()}.json"
        files.replace(path, files.dump(_Announcement(files.FORMAT, port, self._secret)))
        return path

    async def _listen(self, address: Address, answer: _Answer) -> Address:
        def evict(exchange: Any, _code: str) -> None:
            exchange.drop()

        pending = PendingConnections(limits.MAX_MONITOR_CONNECTIONS, evict)
        # Those who wait for a reload know the secret, so strangers must not crowd them out.
        waiting = PendingConnections(limits.MAX_MONITOR_CONNECTIONS, evict)
        events = self._service.events
        listener = await listen(lambda: _Exchange(answer, pending, waiting, events), address)
        self._listeners.append(listener)
        return bound(listener)

    def _status(self) -> dict[str, Any]:
        counts = self._service.events.counts
        errors = [{"reason": r, "subject": s, "count": n} for (r, s), n in sorted(counts.items())]
        if logs.writer.dropped:
            errors.append({"reason": "log_dropped", "subject": "", "count": logs.writer.dropped})
        status = self._service.status()
        problems = all_problems(status)
        status.pop("outages", None)
        links = [
            {"name": name, "bytes_sent": link.sent, "bytes_received": link.received}
            for name, link in sorted(self._service.events.links.items())
        ]
        return {
            **status,
            "healthy": not status["problems"],
            "ready": not problems,
            "problems": problems,
            "version": __version__,
            "pid": os.getpid(),
            "counters": errors,
            "links": links,
        }

    def _private(self, method: bytes, path: bytes) -> _Reply | asyncio.Future[_Reply]:
        action, _, secret = path.rpartition(b"/")
        if hmac.compare_digest(secret, self._secret.encode()):
            if method in _READS and action == b"/status":
                return _json(self._status())
            if method == b"POST" and action == b"/reload":
                return self._reload()
        return _NOT_FOUND

    def _reload(self) -> _Reply | asyncio.Future[_Reply]:
        if self._reloader is None or not self._reloader.has_file:
            return _json({"outcome": "no_file"})
        reply: asyncio.Future[_Reply] = asyncio.get_running_loop().create_future()

        def finish(done: asyncio.Future[str | None]) -> None:
            reason = done.result()
            reply.set_result(
                _json({"outcome": "refused" if reason else "applied", "reason": reason})
            )

        self._reloader.ask().add_done_callback(finish)
        return reply

    def _public(self, method: bytes, path: bytes) -> _Reply:
        """Anybody may ask, and each fresh answer takes time from the requests."""
        if method not in _READS or path not in (b"/health", b"/ready", b"/metrics"):
            return _NOT_FOUND
        if self._renders.allow(path, time.monotonic()) or path not in self._rendered:
            self._rendered[path] = self._render(path)
        return self._rendered[path]

    def _render(self, path: bytes) -> _Reply:
        if path == b"/health":
            return _verdict("healthy", self._service.status()["problems"])
        if path == b"/ready":
            return _verdict("ready", self._status()["problems"])
        from modware.daemon import metrics

        return "200 OK", metrics.CONTENT_TYPE, metrics.render(self._status())


def _exists(pid: int) -> bool:
    """psutil would look in /proc, where systemd hides a client that may use port 502 from the
    MQTT bridge that shares its keys.
    """
    if sys.platform == "win32":
        return psutil.pid_exists(pid)
    try:
        os.kill(pid, 0)
    except PermissionError:
        return True
    except (ProcessLookupError, OverflowError):
        return False
    return True


def _json(value: object) -> _Reply:
    return "200 OK", "application/json", json.dumps(value).encode()


def _verdict(key: str, problems: list[str]) -> _Reply:
    body = json.dumps({key: not problems, "problems": problems}).encode() + b"\n"
    return "503 Service Unavailable" if problems else "200 OK", "application/json", body


def running(keys: Path) -> list[dict[str, Any]]:
    """The status of each process that runs with this directory. Blocks."""
    return [status for each in announced(keys) if (status := each.status())]


def announced(keys: Path) -> list["Announced"]:
    """The processes that have said that they run with this directory. Some may be dead."""
    found = []
    with files.explained("read", keys):
        paths = sorted((keys / "run").iterdir()) if (keys / "run").exists() else []
    for path in (path for path in paths if path.suffix == ".json"):
        try:
            found.append(
                Announced(path.stem, files.load(path, _Announcement, "restart the service"))
            )
        except SetupError:
            if path.exists():  # else it has just stopped
                raise
    return found


class Announced:
    """A process, as a command reaches it. Each method blocks."""

    def __init__(self, pid: str, announcement: _Announcement) -> None:
        self.pid, self._announcement = pid, announcement

    def status(self) -> dict[str, Any] | None:
        """None if its file was left behind by a process that was killed."""
        import http.client

        try:
            return self._ask("GET", "status", limits.MONITOR_TIMEOUT)
        except TimeoutError:
            raise LinkError(
                "hung", f"process {self.pid} does not answer; restart the service"
            ) from None
        except (OSError, ValueError, http.client.HTTPException):
            return None

    def reload(self) -> None:
        """Returns once the file is in force. Only for a process that has given its status."""
        import http.client

        try:
            answer = self._ask("POST", "reload", RELOAD_TIMEOUT)
        except (OSError, ValueError, http.client.HTTPException):
            raise LinkError(
                "reload_unknown",
                f"stopped, or gave no outcome within {RELOAD_TIMEOUT:g} s, so the reload may or "
                "may not be applied; see its log",
            ) from None
        if answer is None:
            raise SetupError(
                "too_old", "too old to know `modware reload`; restart it, or send it SIGHUP"
            )
        if answer["outcome"] == "no_file":
            raise SetupError(
                "no_config", "has no configuration file to read again; restart it to change it"
            )
        if answer["outcome"] != "applied":
            raise SetupError(
                "reload_refused", f"refused, and keeps the old configuration: {answer['reason']}"
            )

    def _ask(self, method: str, action: str, seconds: float) -> dict[str, Any] | None:
        import http.client

        connection = http.client.HTTPConnection("127.0.0.1", self._announcement.port, seconds)
        with contextlib.closing(connection):
            connection.request(method, f"/{action}/{self._announcement.secret}")
            response = connection.getresponse()
            return json.load(response) if response.status == 200 else None


class _Exchange(asyncio.Protocol):
    """One request and its answer."""

    def __init__(
        self,
        answer: _Answer,
        pending: PendingConnections,
        waiting: PendingConnections,
        events: Events,
    ) -> None:
        self._answer, self._events = answer, events
        self._pending_connections, self._waiting = pending, waiting
        self._request = b""

    def connection_made(self, transport: Any) -> None:
        self._transport: asyncio.Transport = transport
        self._host = endpoint(transport, "peername").host
        self._pending_connections.enter(self, self._host, limits.MONITOR_TIMEOUT)

    def connection_lost(self, exc: Exception | None) -> None:
        self._pending_connections.leave(self)

    def drop(self) -> None:
        self._events.note("monitor_dropped", "", "dropped a slow or surplus monitoring connection")
        self._pending_connections.leave(self)
        self._transport.abort()

    def data_received(self, data: bytes) -> None:
        if b"\r\n\r\n" in self._request:
            return  # its answer is on the way
        self._request += data
        if len(self._request) > limits.MAX_MONITOR_REQUEST:
            self.drop()
        elif b"\r\n\r\n" in self._request:
            method, path, *_ = [*self._request.split(b" ", 2), b""]
            reply = self._answer(method, path.partition(b"?")[0])
            if isinstance(reply, tuple):
                self._send(method, reply)
            else:
                self._pending_connections.leave(self)
                self._pending_connections = self._waiting
                self._waiting.enter(self, self._host, RELOAD_TIMEOUT)
                reply.add_done_callback(lambda done: self._send(method, done.result()))

    def _send(self, method: bytes, reply: _Reply) -> None:
        if not self._transport.is_closing():
            status, kind, body = reply
            head = f"HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {len(body)}\r\n"
            body = b"" if method == b"HEAD" else body
            self._transport.write(head.encode() + b"Connection: close\r\n\r\n" + body)
            self._transport.close()
