"""The report of `modware check`, and the hops that clients and servers share."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from modware.cli import output
from modware.cli.check import speed
from modware.endpoints.certificates import Credentials, TlsSettings
from modware.errors import ModwareError, printable
from modware.identity.directory import Identity, Role
from modware.identity.link import KeyServerLink
from modware.modbus.pdu import is_gateway_failure
from modware.runtime.events import Events
from modware.transport.address import Address
from modware.transport.connection import Connection
from modware.transport.handshakes import time_limit


class HopFailed(Exception):
    """A hop has failed, and has been reported."""


class CheckReport:
    def __init__(self, quiet: bool, strict: bool = False) -> None:
        self._quiet, self.strict = quiet, strict
        self._hops: list[dict[str, str]] = []

    def _add(self, result: str, hop: str, detail: str) -> None:
        self._hops.append({"hop": hop, "result": result, "detail": detail})
        if not self._quiet:
            click.echo(f"{result:<8}{hop:<15}{printable(detail)}")

    def passed(self, hop: str, detail: str) -> None:
        self._add("ok", hop, detail)

    def skipped(self, hop: str, detail: str) -> None:
        self._add("skipped", hop, detail)

    def warned(self, hop: str, detail: str) -> None:
        self._add("warning", hop, detail)

    def running_warnings(self, status: dict[str, Any]) -> None:
        """Those that only the running service can know, such as a refused certificate."""
        for text in status["warnings"]:
            if all(hop["detail"] != text for hop in self._hops):
                self.warned("service", text)

    def certificates(self, files: Iterable[TlsSettings | None], accepting: bool) -> None:
        for settings in dict.fromkeys(filter(None, files)):
            with self.hop("certificate"):
                credentials = Credentials(settings, accepting)
            if problem := credentials.problem():
                self.failed("certificate", problem)
            else:
                self.passed("certificate", f"{settings.cert} is valid, and fits its key")
            for warning in credentials.warnings():
                self.warned("certificate", warning)

    def not_in_force(self, hop: str, detail: str) -> None:
        """No failure unless strict, since a path may be checked before its first start."""
        self._add("FAILED" if self.strict else "skipped", hop, detail)

    def failed(self, hop: str, detail: str) -> HopFailed:
        self._add("FAILED", hop, detail)
        return HopFailed()

    @contextlib.contextmanager
    def hop(self, hop: str, fix: str = "", about: str = "") -> Iterator[None]:
        """`fix` is for errors that do not bring their own."""
        try:
            yield
        except ModwareError as error:
            detail = str(error) if "; " in str(error) or not fix else f"{error}; {fix}"
            raise self.failed(hop, f"{about}: {detail}" if about else detail) from None

    def conclude(self) -> int:
        first = next((hop for hop in self._hops if hop["result"] == "FAILED"), None)
        if self._quiet:
            output.json(
                {"ok": not first, "first_broken": first and first["hop"], "hops": self._hops}
            )
        elif first:
            click.echo(
                f"error: first broken hop: {first['hop']}: {printable(first['detail'])}", err=True
            )
        return 1 if first else 0


class _NoProxy:
    def on_roster(self) -> None:
        pass

    def keys_in_use(self) -> Iterable[bytes]:
        return ()


@contextlib.asynccontextmanager
async def probe_link(
    report: CheckReport, keys: Path, role: Role, further: Sequence[Address]
) -> AsyncIterator[KeyServerLink]:
    """The hops keys and KeyServer. Without the KeyServer we go on, as a proxy would."""
    with report.hop("keys"):
        identity = Identity(keys, role)
    name, key = identity.name, next(iter(identity.ring.keys)).hex()[:16]
    report.passed("keys", f"{role} {identity.name}, key {key}")
    link = KeyServerLink(identity, _NoProxy(), Events())
    link.configure(None, further)
    try:
        try:
            with report.hop(
                "KeyServer", "check that `keyserver serve` runs there, and the firewall"
            ):
                async with speed.measured_on_timeout(link.dialer.addresses, name, identity.times):
                    connection = await link.connect()
                    await _await_roster(link, connection)
            round_trip = connection.session.round_trip
            detail = f"{connection.remote} holds the pinned key, {speed.describe(round_trip)}"
            report.passed("KeyServer", detail)
            if warning := speed.too_slow(round_trip, name, identity.times):
                report.warned("KeyServer", warning)
        except HopFailed:
            if identity.roster is None:
                raise
            link.enforce()
        with report.hop("roster"):
            if obstacle := link.obstacle():
                raise obstacle
        for warning in link.warnings():
            report.warned("keys", warning)
        yield link
    finally:
        await link.stop()


async def _await_roster(link: KeyServerLink, connection: Connection) -> None:
    """A first roster may take minutes on a slow link, where only the session's life bounds it."""
    async with contextlib.nullcontext() if connection.times.patience else time_limit("the roster"):
        while not link.synced.is_set():
            if connection.error:
                raise connection.error
            await asyncio.sleep(0.01)


def describe_read(unit: int, request: bytes, reply: bytes) -> tuple[bool, str]:
    """Whether a reply shows the device to be there, in words."""
    asked = f"function {request[0]} at address {int.from_bytes(request[1:3])} of unit {unit}"
    if not reply[0] & 0x80:
        return True, f"answered {asked}"
    if is_gateway_failure(reply):
        return False, f"its gateway cannot reach unit {unit}; check that unit, or give --unit"
    return True, f"answered {asked}, with exception {reply[1:2].hex()}"
