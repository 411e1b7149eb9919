"""Control messages, which travel inside a session. The key `type` names each."""

from typing import Annotated

from msgspec import Meta

from modware.errors import ProtocolError
from modware.protocol import codec
from modware.protocol.codec import Bytes32, Code, Message, Name, Text
from modware.protocol.rules import Expiry, Rule
from modware.protocol.times import LinkTimes, Seconds

KNOWS_LINKS, KNOWS_STREAMS, SENDS_REPORTS = 1, 2, 3
REVISION = SENDS_REPORTS
"""Counts additions to version 1 that need both ends. 1 added link times and dialling out, 2
streams and timed rules, and 3 reports of health."""

_Number = Annotated[int, Meta(ge=0, le=0xFFFFFFFF)]


class Control(Message, frozen=True):
    pass


class RosterClient(Message, frozen=True):
    keys: tuple[bytes, ...]
    """DER public keys, newest first. There are two during a rotation."""
    rules: tuple[Rule, ...]
    address: Text = ""
    """Where the server must dial this client, if it dials out."""
    times: LinkTimes | None = None


class RosterServer(Message, frozen=True):
    fingerprints: tuple[Bytes32, ...]
    """Newest first."""
    address: Text = ""
    more_addresses: tuple[Text, ...] = ()
    dials_out: bool = False
    times: LinkTimes | None = None


class Roster(Control, frozen=True, tag="roster"):
    """KeyServer to proxy: all that the proxy needs to know. It replaces the one before."""

    own: tuple[Bytes32, ...] = ()
    """The fingerprints of this proxy's keys, newest first. Empty when it has been revoked."""
    keyservers: tuple[Text, ...] = ()
    clients: dict[Name, RosterClient] = {}  # noqa: RUF012 (msgspec copies it)
    servers: dict[Name, RosterServer] = {}  # noqa: RUF012
    rotate: bool = False
    ended: Code = "revoked"
    """Why `own` is empty, if it is: the key is `revoked`, `retired` or `unknown`."""
    times: LinkTimes | None = None


class RosterChange(Control, frozen=True, tag="roster_change"):
    """KeyServer to proxy: a roster without the entries that the proxy already holds."""

    digest: Bytes32
    """Of the whole roster."""
    roster: Roster
    dropped: bytes = b""
    """The joined marks of held entries that are not in it."""


class RosterHeld(Control, frozen=True, tag="roster_held"):
    """Proxy to KeyServer: the joined marks of the entries that it holds."""

    marks: bytes = b""


class SetTimes(Control, frozen=True, tag="link_times"):
    """Either way: the times that the sender knows for this link."""

    heartbeat: Seconds = 0.0
    patience: Seconds = 0.0


class CallAgain(Control, frozen=True, tag="call_again"):
    """Client to a server that dials out: open one more connection, for VerifyHost."""


class ProxyInfo(Control, frozen=True, tag="proxy_info"):
    """KeyServer to proxy: what it knows of the proxy, for diagnosis. Nothing is enforced by it."""

    address: Text = ""
    """Where a server was enrolled."""
    rotation_waits_for: tuple[Name, ...] = ()
    """Some of the proxies that its rotation is stuck on."""


class Applied(Control, frozen=True, tag="applied"):
    """Proxy to KeyServer: this roster is in force and on disk."""

    digest: Bytes32
    needs: tuple[Bytes32, ...] = ()
    """Keys that are being rotated out, and that this proxy cannot do without yet."""
    port: Annotated[int, Meta(ge=0, le=65535)] = 0
    """Where a server listens, for one that was enrolled without an address."""
    revision: _Number = 0
    count: _Number = 0
    """Which of this session's rosters it is, from 1. Two of them can have the same digest."""


class TicketRequest(Control, frozen=True, tag="ticket_request"):
    id: _Number
    server: Name
    fingerprint: Bytes32
    ip: Text
    mac: Text
    known: bytes = b""
    """A fingerprint of this server that the client has verified before."""


class TicketReply(Control, frozen=True, tag="ticket_reply"):
    """Either `ticket`, perhaps with a warning in `message`, or `code` and `message`."""

    id: _Number
    ticket: bytes = b""
    code: Code = "ok"
    message: Text = ""


class NewKey(Control, frozen=True, tag="new_key"):
    """Proxy to KeyServer, when its roster says `rotate`."""

    public_key: bytes
    signature: bytes
    escrow: bytes = b""

    def __repr__(self) -> str:
        return "NewKey(...)"


def new_key_statement(name: str, public_key: bytes) -> bytes:
    """What the new key signs, so that nobody can claim a key that they do not hold."""
    return name.encode() + b"\0" + public_key


class Join(Control, frozen=True, tag="join"):
    secret: Bytes32

    def __repr__(self) -> str:
        return "Join(...)"


class Joined(Control, frozen=True, tag="joined"):
    """Either `name` and `role`, or `code` and `message`."""

    name: Name | None = None
    role: Code | None = None
    code: Code = "ok"
    message: Text = ""


class Part(Message, frozen=True):
    """A session, device, route or stream. It works unless it has an error."""

    name: Text
    target: Text = ""
    error: Text = ""


class RecentRefusal(Message, frozen=True):
    code: Code
    what: Text
    age: Seconds = 0.0


class Report(Control, frozen=True, tag="report"):
    """Proxy to KeyServer, when any of it has changed. Nothing is enforced by it."""

    version: Text = ""
    problems: tuple[Text, ...] = ()
    warnings: tuple[Text, ...] = ()
    refusals: tuple[RecentRefusal, ...] = ()
    """Newest first."""
    sessions: tuple[Part, ...] = ()
    devices: tuple[Part, ...] = ()
    streams: tuple[Part, ...] = ()
    omitted: _Number = 0
    """How many parts did not fit."""


class MasterOrigin(Control, frozen=True, tag="master"):
    """Client to server, before a master's first request: where it is, for the audit log."""

    master: _Number
    origin: Text


class MasterGone(Control, frozen=True, tag="master_gone"):
    """Client to server: drop its unsent work. Server to client: its own device connection ended."""

    master: _Number


class Inspect(Control, frozen=True, tag="inspect"):
    """Client to server, for diagnosis. It sends nothing to the device."""

    device: Text = ""
    unit: Annotated[int, Meta(ge=0, le=255)] | None = None


class Inspection(Control, frozen=True, tag="inspection"):
    device: Text = ""
    """Empty if the server has no such device."""
    error: Text = ""
    idle: float | None = None
    """Seconds since the device last replied."""
    probe: Annotated[bytes, Meta(max_length=6)] = b""
    """The unit and PDU of a small read that the rules allow this client, if there is one."""


class Watch(Control, frozen=True, tag="watch"):
    """Client to server: send this device's state now, and whenever it changes."""

    device: Text = ""


class DeviceState(Control, frozen=True, tag="device_state"):
    device: Text = ""
    """As Watch named it."""
    error: Text = ""
    """Why no request of this client can reach it."""


class AskTime(Control, frozen=True, tag="ask_time"):
    """Server to KeyServer, when its roster has a timed rule."""


class Remainder(Message, frozen=True):
    expiry: Expiry
    seconds: Seconds = 0.0


class TimeLeft(Control, frozen=True, tag="time_left"):
    """KeyServer to server: of each of its timed rules."""

    rules: tuple[Remainder, ...] = ()


class WatchStream(Control, frozen=True, tag="watch_stream"):
    """Client to server: say now whether I may open this stream, and whenever that changes."""

    name: Name


class StreamState(Control, frozen=True, tag="stream_state"):
    name: Name
    error: Text = ""


class StreamOpen(Control, frozen=True, tag="stream_open"):
    """Client to server."""

    id: _Number
    name: Name
    origin: Text = ""
    """The master's address, for the audit log."""
    max_delay: Seconds = 0.0
    probe: bool = False
    """Only see whether the device takes a connection. The answer is always StreamReset."""


class StreamOpened(Control, frozen=True, tag="stream_opened"):
    id: _Number
    port: Annotated[int, Meta(ge=0, le=65535)] = 0
    """The device's, by which Wireshark picks a dissector."""


class StreamCredit(Control, frozen=True, tag="stream_credit"):
    """Either way: the reader has taken this many more bytes."""

    id: _Number
    size: _Number


class StreamEnd(Control, frozen=True, tag="stream_end"):
    """Either way: all my bytes have been sent."""

    id: _Number


class StreamReset(Control, frozen=True, tag="stream_reset"):
    id: _Number
    code: Code = "stream_reset"
    message: Text = ""


_TYPES = {str(shape.__struct_config__.tag): shape for shape in (
    Roster, Applied, TicketRequest, TicketReply, NewKey, Join, Joined,
    MasterGone, Inspect, Inspection, Watch, DeviceState, ProxyInfo,
    RosterChange, RosterHeld, SetTimes, CallAgain, AskTime, TimeLeft, Report, MasterOrigin,
    WatchStream, StreamState, StreamOpen, StreamOpened, StreamCredit, StreamEnd, StreamReset,
)}  # fmt: skip


def decode(body: bytes) -> Control | None:
    """None for a type from a later version."""
    fields = codec.unpack(body)
    if not isinstance(fields, dict) or not isinstance(fields.get("type"), str):
        raise ProtocolError("bad_message", "a control message has no type")
    shape = _TYPES.get(fields["type"])
    return codec.convert(fields, shape) if shape else None
