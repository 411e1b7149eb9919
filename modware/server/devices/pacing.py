"""When a device is ready for its next request."""

from modware.modbus import hidden
from modware.modbus import pdu as modbus
from modware.server.devices.queue import Job
from modware.server.devices.settings import DeviceSettings

_SLOW = 0.4  # libmodbus waits 0.5 s for another unit's reply, and then takes it for a request


class Pacer:
    __slots__ = ("ready_at", "settled_at", "settle", "gap", "frame_gap", "_exempt")

    def __init__(self, settings: DeviceSettings) -> None:
        self.ready_at = 0.0
        """Nothing may be sent before then."""
        self.settled_at = 0.0
        """By then the units of a bus have given up on any frame whose end they mistook."""
        self._exempt: tuple[int, int] | None = None
        self.configure(settings)

    def configure(self, settings: DeviceSettings) -> None:
        self.frame_gap = settings.url.frame_gap
        self.gap = max(settings.request_gap, self.frame_gap)
        self.settle = settings.settle_time

    def hold(self, until: float) -> None:
        self.ready_at = max(self.ready_at, until)

    def unsettled(self, since: float) -> None:
        self.settled_at, self._exempt = max(self.settled_at, since + self.settle), None

    def settled_for(self, job: Job) -> float:
        """A run of one function to one unit, such as a download, goes on without pauses."""
        return 0.0 if (job.unit, job.pdu[0]) == self._exempt else self.settled_at

    def answered(self, job: Job, reply: bytes, now: float) -> None:
        refused = reply[0] > 0x7F
        if refused and (now - job.sent_at > _SLOW or modbus.is_gateway_failure(reply)):
            self.unsettled(now)
        elif hidden.confuses_bystanders(job.pdu):
            self.unsettled(now)
            self._exempt = None if refused else (job.unit, job.pdu[0])
