"""Which requests a TCP device is known to parse as we do.

modbus/hidden.py says how devices lose track, and docs/security.md what we assume of them.
"""

from modware.modbus import hidden
from modware.server.devices.queue import Job

_DIAGNOSTICS, _ENCAPSULATED = 8, 43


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
