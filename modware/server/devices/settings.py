"""A [[device]] table of server.toml."""

from typing import Annotated, Literal

from msgspec import Meta

from modware.daemon.settings import Seconds, Table, Timeout
from modware.endpoints import schemes
from modware.endpoints.certificates import TlsSettings, require_tls_to_fit
from modware.endpoints.url import PLAIN_PORT, EndpointUrl
from modware.modbus.dialects import DIALECTS
from modware.modbus.framer import Framer, Options
from modware.protocol.codec import Name
from modware.protocol.limits import MAX_GREETING, MAX_OUTSTANDING
from modware.transport.address import Network

DEFAULT_DEVICE = "default"  # the name of the device that --device gives
_SETTLE = 0.7  # libmodbus waits 0.5 s for the rest of a frame, and may be slow to begin waiting


class DeviceSettings(Table, frozen=True):
    url: EndpointUrl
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
    dialect: Literal["standard", "enron"] = "standard"
    share_reads: Seconds | None = None
    idle_close: Seconds | None = None
    tls: TlsSettings | None = None
    accept: bool = False
    accept_from: tuple[Network, ...] = ()
    greeting: str = ""
    heartbeat: str = ""

    def __post_init__(self) -> None:
        self._check_framing()
        self._check_connection()
        self._check_converter()

    def _check_connection(self) -> None:
        url = self.url
        if not self.accept:
            url.require_dialable()
        require_tls_to_fit(url, self.tls)
        if self.tls and any(
            u.address and u.address.port == PLAIN_PORT for u in (url, *url.alternatives)
        ):
            raise ValueError(
                "port 502 has plain Modbus, which could take TLS for requests; give the device's "
                "TLS port, usually 802"
            )
        for key in ("share_reads", "idle_close"):
            if getattr(self, key) is not None and not self.shared:
                raise ValueError(f"{key} needs one connection for all; remove shared = false")

    def _check_converter(self) -> None:
        for text in (self.greeting, self.heartbeat):
            _spelt(text)
        if not self.accept:
            if self.accept_from or self.greeting:
                raise ValueError(
                    "accept_from and greeting are for a converter that dials in; add accept = true"
                )
            return
        address = self.url.address
        if self.url.carrier != "tcp" or self.url.alternatives or not (address and address.port):
            raise ValueError(
                "accept needs one TCP port of this box; write url as rtu+tcp://0.0.0.0:4001"
            )
        if not self.shared or self.idle_close is not None:
            raise ValueError("a converter makes its own connection; remove shared and idle_close")
        if not (self.accept_from or self.greeting or address.is_loopback):
            raise ValueError(
                f"anybody who reaches {address} could pose as this device; say who may, "
                'with accept_from = ["192.0.2.0/24"]'
            )

    def _check_framing(self) -> None:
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
        checks = (self.match_transaction, self.check_replies, self.repair_length)
        return Options(*checks, self.echo, DIALECTS[self.dialect])

    @property
    def connection(self) -> tuple[object, ...]:
        """What says where a connection leads. If it changes, the old one is of no use."""
        return self.url, self.shared, self.accept, self.accept_from, self.greeting_bytes

    @property
    def greeting_bytes(self) -> bytes:
        return _spelt(self.greeting)

    @property
    def chatter(self) -> list[bytes]:
        """What a converter sends of its own accord, longest first."""
        return sorted(filter(None, map(_spelt, (self.greeting, self.heartbeat))), key=len)[::-1]

    def admits(self, host: str) -> bool:
        return not self.accept_from or any(host in network for network in self.accept_from)

    def could_pass_for(self, other: "DeviceSettings") -> bool:
        """Of two converters: whether one call could be either."""
        if not (self.accept and other.accept and self.url.address == other.url.address):
            return False
        ours, theirs = self.accept_from, other.accept_from
        near = not (ours and theirs) or any(a.overlaps(b) for a in ours for b in theirs)
        greetings = {self.greeting_bytes, other.greeting_bytes}
        return near and (len(greetings) == 1 or b"" in greetings)

    def framer(self) -> Framer:
        return schemes.framer(self.url)(self.options)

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
        return self.url.framing == "rtu"

    @property
    def settle_time(self) -> float:
        if self.settle is not None:
            return self.settle
        return _SETTLE if self.is_rtu and not self.trust_framing else 0.0


def _spelt(text: str) -> bytes:
    try:
        data = bytes.fromhex(text[4:]) if text.lower().startswith("hex:") else text.encode()
    except ValueError:
        raise ValueError(f"{text!r} is not whole bytes; write it as hex:fe01") from None
    if len(data) > MAX_GREETING or (text and not data):
        raise ValueError(f"a greeting or heartbeat has 1 to {MAX_GREETING} bytes; correct it")
    return data
