"""A request on its way through the client, whichever front end it came from."""

from typing import Any, Protocol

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


class Request:
    __slots__ = (
        "requester", "master", "device", "unit", "pdu", "arrived", "expires",
        "done", "outcome", "payload", "proof", "route",
    )  # fmt: skip

    def __init__(
        self,
        requester: Requester,
        master: int,
        device: bytes,
        unit: int,
        pdu: bytes,
        arrived: float,
        timeout: float,
    ) -> None:
        """`master` comes from `SessionPool.master_id`. Requests that share it keep their order."""
        self.requester, self.master = requester, master
        self.device, self.unit, self.pdu = device, unit, pdu
        self.arrived, self.expires = arrived, arrived + timeout
        self.done = False
        self.outcome = NOT_SENT
        """ANSWERED, or the exception code that Modware gives."""
        self.payload = b""
        """The device's PDU if ANSWERED, else a reason code."""
        self.proof = b""
        self.route: Any = None
        """For its requester's own use."""
