"""A request on its way through the client, whichever front end it came from."""

from typing import Any, Protocol

import msgspec

from modware.protocol.requests import NOT_SENT


class Requester(Protocol):
    present: bool
    """False once the master has left."""
    origin: str
    """Where it is, for the server's audit log."""

    def on_outcome(self, request: "Request", now: float) -> None:
        """Called exactly once per request, perhaps before `submit` returns."""

    def hang_up(self) -> None:
        """The device connection that was this master's own has ended."""


class Request(msgspec.Struct, eq=False):  # quicker to make than a class with __init__
    requester: Requester
    master: int
    """From `SessionPool.master_id`. Requests that share it keep their order."""
    device: bytes
    unit: int
    pdu: bytes
    arrived: float
    expires: float
    route: Any = None
    """For its requester's own use."""
    done: bool = False
    outcome: int = NOT_SENT
    """ANSWERED, or the exception code that Modware gives."""
    payload: bytes = b""
    """The device's PDU if ANSWERED, else a reason code."""
    proof: bytes = b""

    def __repr__(self) -> str:
        return f"Request(of master {self.master})"  # a vendor's PDU may hold a password
