"""A [[device]] table of server.toml."""

from typing import Annotated

from msgspec import Meta

from modware.daemon.settings import Seconds, Table, Timeout
from modware.endpoints import schemes
from modware.endpoints.url import DeviceUrl
from modware.modbus.framer import Framer, Options
from modware.modbus.rtu import RtuFramer
from modware.protocol.codec import Name
from modware.protocol.limits import MAX_OUTSTANDING

DEFAULT_DEVICE = "default"  # the name of the device that --device gives
_SETTLE = 0.7  # libmodbus waits 0.5 s for the rest of a frame, and may be slow to begin waiting


class DeviceSettings(Table, frozen=True):
    url: DeviceUrl
    name: Name = DEFAULT_DEVICE
    timeout: Timeout = 1.0
    max_in_flight: Annotated[int, Meta(ge=1, le=256)] = 1
    queue_size: Annotated[int, Meta(ge=1, le=MAX_OUTSTANDING)] = 1024
    connect_delay: Seconds = 0.0
    request_gap: Seconds = 0.0
    match_transaction: bool = True
    check_replies: bool = True
    repair_length: bool = False
    shared: bool = True
    echo: bool = False
    broadcast: bool = False
    turnaround: Seconds = 0.1
    silence: Seconds | None = None
    drain: Seconds | None = None
    probe_interval: Seconds = 5.0
    settle: Seconds | None = None
    trust_framing: bool = False

    def __post_init__(self) -> None:
        bus = self.url.is_bus
        one_at_a_time = {
            "a serial bus": bus,
            "match_transaction = false": not self.match_transaction,
            "repair_length": self.repair_length,
            "request_gap": self.request_gap > 0,
            "broadcast": self.broadcast,
            "settle": bool(self.settle),
        }
        for what, applies in one_at_a_time.items():
            if applies and self.max_in_flight > 1:
                raise ValueError(f"{what} needs one request at a time; remove max_in_flight")
        if self.echo and not bus:
            raise ValueError("echo is for serial framing, not tcp://; remove it")
        if bus and (self.repair_length or not self.match_transaction):
            raise ValueError("repair_length and match_transaction are for tcp://; remove them")
        if bus and not self.shared:
            raise ValueError("a serial bus has only one connection; remove shared = false")
        if self.silence is not None and self.silence >= self.timeout:
            raise ValueError("no reply could end in a silence as long as timeout; shorten silence")

    @property
    def options(self) -> Options:
        return Options(self.match_transaction, self.check_replies, self.repair_length, self.echo)

    def framer(self) -> Framer:
        return schemes.framing(self.url)(self.options)

    @property
    def silence_time(self) -> float:
        if self.silence is not None:
            return self.silence
        # USB adapters deliver in bursts 16 ms apart.
        return max(0.05, self.url.frame_gap) if self.url.is_bus else 0.02

    @property
    def drain_time(self) -> float:
        if self.drain is not None:
            return self.drain
        return self.timeout if self.url.is_bus else 0.0

    @property
    def is_rtu(self) -> bool:
        return schemes.framing(self.url) is RtuFramer

    @property
    def settle_time(self) -> float:
        if self.settle is not None:
            return self.settle
        return _SETTLE if self.is_rtu and not self.trust_framing else 0.0
