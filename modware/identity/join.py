"""Enrollment by token: the private key is made here and never leaves."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

from modware.errors import LinkError, ModwareError, Refused, SetupError, is_timeout
from modware.identity import directory
from modware.identity.dial import addresses, dial_keyserver
from modware.identity.directory import Enrollment
from modware.identity.keyring import KeyRing
from modware.protocol.control import Control, Join, Joined
from modware.protocol.crypto import PrivateKey
from modware.protocol.times import larger
from modware.protocol.token import Token
from modware.runtime import files, notices, tasks
from modware.transport.address import Address
from modware.transport.handler import Handler
from modware.transport.handshakes import time_limit

# No other replica would answer these differently.
_FINAL = ("unknown_token", "token_used", "token_expired", "key_reused")
_SLOW_ROUNDS = 3  # on a lossy link, one lost packet can cost an attempt


class _Answer(Handler):
    def __init__(self) -> None:
        self.future: asyncio.Future[Joined | ModwareError] = asyncio.Future()

    def on_control(self, message: Control, body: bytes) -> None:
        if isinstance(message, Joined) and not self.future.done():
            self.future.set_result(message)

    def on_closed(self, error: ModwareError) -> None:
        if not self.future.done():
            self.future.set_result(error)


async def _ask(address: Address, token: Token, key: PrivateKey) -> Enrollment:
    connection, agreed = await dial_keyserver(
        address, token.name, [key], token.keyserver, token=token.id, times=larger(token.times)
    )
    answer = _Answer()
    try:
        connection.start(agreed.session, answer)
        connection.send_control(Join(token.secret))  # only now, with the fingerprint attested
        async with time_limit("joining", connection.times):
            joined = await answer.future
    finally:
        connection.close()
    if isinstance(joined, ModwareError):
        raise joined
    if joined.name != token.name or joined.role not in ("client", "server"):
        raise Refused(joined.code, f"refused: {joined.message}")
    role: directory.Role = "client" if joined.role == "client" else "server"
    return Enrollment(
        files.FORMAT,
        token.name,
        role,
        agreed.peer.der,
        token.addresses,
        token=token.id,
        times=token.times,
    )


async def join(
    token: Token, path: Path, pkcs11: str | None = None, further: Sequence[Address] = ()
) -> Enrollment:
    """Safe to repeat: the key is on disk first, and a token stays good for the key that used it."""
    if directory.is_enrolled(path):
        enrollment = directory.read_enrollment(path)
        if enrollment.token == token.id:
            return enrollment
        raise SetupError(
            "already_enrolled",
            f"{path} already holds the keys of {enrollment.name}; move it away or choose another",
        )
    if directory.is_keyserver(path):
        raise SetupError("already_initialised", f"{path} holds a KeyServer; choose another --keys")
    files.make_directory(path)
    with notices.making_key():  # before any connection, so no time limit runs meanwhile
        key = await tasks.in_key_maker(KeyRing(path).first, pkcs11, in_token=bool(pkcs11))
    failures: dict[Address, str] = {}
    slow = False
    rounds = _SLOW_ROUNDS if larger(token.times).patience else 1
    for address in [*further, *addresses(token.addresses)] * rounds:
        try:
            enrollment = await _ask(address, token, key)
        except Refused as refusal:
            if refusal.code in _FINAL:
                raise
            failures[address] = f"{address} {refusal}"
        except ModwareError as error:
            failures[address] = str(error) if error.code == "unreachable" else f"{address}: {error}"
            slow = slow or is_timeout(error)
        else:
            directory.write_enrollment(path, enrollment)
            return enrollment
    fix = "check that `keyserver serve` runs there, then repeat this command"
    if slow:
        fix += "; if the link is slow, get a token with a larger `keyserver enroll --patience`"
    raise LinkError("unreachable", f"{', '.join(failures.values())}; {fix}")
