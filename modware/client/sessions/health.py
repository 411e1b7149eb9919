"""Whether the requests for one device get through, and if not, why."""

from time import monotonic
from typing import Any

from modware.client.sessions import reasons
from modware.client.sessions.dispatcher import Dispatcher
from modware.client.sessions.request import Request
from modware.modbus import pdu as modbus
from modware.protocol.requests import ANSWERED, MALFORMED, REFUSED
from modware.runtime.events import ReplyStats
from modware.runtime.outages import Outages

# The session's own status tells of the first two, and the others are no fault of the device.
_NO_VERDICT = ("no_session", "session_lost", "master_gone", "stopping")
_CERTAIN = (*reasons.OF_WHOLE_DEVICE, "unit_down")


class RouteHealth:
    def __init__(self, dispatcher: Dispatcher, device: bytes) -> None:
        self._dispatcher, self._device = dispatcher, device
        self._stats, self._outages = ReplyStats(), Outages()
        dispatcher.watch(device)

    def record(self, request: Request, now: float) -> None:
        if request.outcome == ANSWERED:
            self._stats.replied(request.arrived, now)
            if request.payload[0] > 0x7F and modbus.is_gateway_failure(request.payload):
                self._outages.failed(request.unit, "gateway_failure", now)
            elif self._outages.streaks:
                self._outages.answered(request.unit)
            return
        self._stats.failures += 1
        code = request.payload.decode()
        # To refuse a write is the rules' job. To refuse every poll is an outage.
        as_intended = request.outcome in (REFUSED, MALFORMED) and not modbus.is_read(request.pdu)
        if code not in _NO_VERDICT and not as_intended:
            self._outages.failed(request.unit, code, now, certain=code in _CERTAIN)

    def status(self) -> dict[str, Any]:
        up = self._dispatcher.connection is not None
        told = self._dispatcher.device_errors[self._device]
        causes = self._outages.causes(monotonic())
        if told is not None:  # it is newer than the last request; 0.1.0 does not send it
            causes = {u: code for u, code in causes.items() if code not in reasons.OF_WHOLE_DEVICE}
        error = (told or _describe(causes) or None) if up else None
        return {
            "up": up,
            "ready": up and not error,
            "error": error,
            "units_failing": list(causes),  # 0.1.0's `status` takes "units_down" for a server's
            **self._stats.status(),
        }


def _describe(causes: dict[int, str]) -> str:
    """The first cause, with all the units that share it."""
    if not causes:
        return ""
    first = next(iter(causes.values()))
    units = ", ".join(str(unit) for unit, code in causes.items() if code == first)
    return f"unit {units}: {reasons.words(first)}"
