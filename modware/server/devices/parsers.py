"""What a line must remember so that its device never loses track of where requests begin.

modbus/hidden.py says how devices lose track, and docs/security.md what we assume of them.
"""

from modware.modbus import hidden
from modware.modbus import pdu as modbus
from modware.server.devices.queue import Job

_DIAGNOSTICS, _ENCAPSULATED = 8, 43
_SLOW = 0.4  # libmodbus waits 0.5 s for another unit's reply, and then takes it for a request


class KnownFunctions:
    """The functions that a TCP device has shown, on this connection, that it reads to their end.

    Any other request may leave bytes behind, which would join the next request, or may make the
    device discard the start of the next.
    """

    __slots__ = ("_known",)

    def __init__(self) -> None:
        self._known: set[tuple[int, bytes, bool]] = set()

    def doubts(self, job: Job) -> bool:
        risky = hidden.may_be_missized(job.pdu) or hidden.may_be_flushed(job.pdu)
        return risky and _kind(job) not in self._known

    def learn(self, job: Job, reply: bytes) -> bool:
        """Whether the reply shows that the device is ready for the next request."""
        request = job.pdu
        if reply[0] != request[0] or (request[0] == _DIAGNOSTICS and len(reply) < len(request)):
            return not hidden.may_be_missized(request)
        self._known.add(_kind(job))
        return True


def _kind(job: Job) -> tuple[int, bytes, bool]:
    """Having one sub-function says nothing of another that is sized differently."""
    request = job.pdu
    function = request[:2] if request[0] == _ENCAPSULATED else request[:1]
    return job.unit, function, request[0] == _DIAGNOSTICS and len(request) > 5


class Settling:
    """When the units of a bus will have given up on a frame whose end they mistook."""

    __slots__ = ("until", "_exempt")

    def __init__(self) -> None:
        self.until = 0.0
        self._exempt: tuple[int, int] | None = None

    def due(self, job: Job) -> float:
        """A run of one function to one unit, such as a download, goes on without pauses."""
        return 0.0 if (job.unit, job.pdu[0]) == self._exempt else self.until

    def unsettle(self, until: float) -> None:
        self.until, self._exempt = max(self.until, until), None

    def answered(self, job: Job, reply: bytes, now: float, pause: float) -> None:
        refused = reply[0] > 0x7F
        if refused and (now - job.sent_at > _SLOW or modbus.is_gateway_failure(reply)):
            self.unsettle(now + pause)
        elif hidden.confuses_bystanders(job.pdu):
            self.unsettle(now + pause)
            self._exempt = None if refused else (job.unit, job.pdu[0])
