"""What to log when a device misbehaves, with the setting that would help."""

from typing import Any

from modware.modbus.framer import Trouble
from modware.modbus.pdu import MAX_REPLY
from modware.server.devices.settings import DeviceSettings

_LONGEST_DEAFNESS = 5.0  # the longest that equipment is known to ignore a new connection
_LONGEST_GAP = 1.0  # the longest pause between requests that equipment is known to need
_TROUBLE = {
    Trouble.STRAY: "dropped a reply that no request is waiting for",
    Trouble.JUNK: "dropped bytes that are no reply",
    Trouble.WRONG_FUNCTION: "dropped a reply to another function than was asked; "
    "if the device is a gateway, set timeout above the gateway's own",
    Trouble.ECHO: "the line echoes what we send, which can pass for a successful write; "
    "set echo = true",
    Trouble.WRONG_LENGTH: "a reply states a wrong length; repair_length = true would accept it",
    Trouble.TOO_LONG: f"the reply is too long, at over {MAX_REPLY} bytes; ask for less at a time",
    Trouble.FLOOD: "the device sends far more than was asked for; check that url is a Modbus port",
}

WRONG_REPLY = (
    "the reply does not fit the request; check_replies = false would accept it, "
    'and a flow computer needs dialect = "enron"'
)
NO_BROADCAST = (
    "unit 0 is a broadcast here, which needs a standard write and broadcast = true; "
    "to reach one unit, use its id or the route's unit_map"
)
HIDDEN_WRITE = (
    "its bytes hold a write that a device could take for a request; "
    "if this equipment takes each frame whole, set trust_framing = true"
)
TORN = "only part of a reply came; if the device overstates lengths, set repair_length = true"
TURNED_AWAY = (
    "the device closes each connection at once; if it takes only one, disconnect the other master"
)


def on_trouble(trouble: Trouble, settings: DeviceSettings, waiting: bool) -> str:
    """`waiting` says whether this may have been meant as the reply to a request in flight."""
    message, bus = _TROUBLE[trouble], settings.url.is_bus
    if waiting and trouble is Trouble.STRAY and not bus and settings.match_transaction:
        return f"{message}; if the device does not echo ids, set match_transaction = false"
    if waiting and trouble is Trouble.JUNK and bus:
        return f"{message}; check baud, parity, unit id and wiring; for odd sizes see check_replies"
    return message


def on_timeout(settings: DeviceSettings, since_connect: float, since_reply: float) -> str:
    """The times are those at which the request was sent."""
    hints = ["see timeout"]
    if since_connect < _LONGEST_DEAFNESS and settings.url.address:
        hints.append("connect_delay if it is deaf after a connect")
    if settings.max_in_flight > 1:
        hints.append("max_in_flight if it takes one request at a time")
    elif since_reply < _LONGEST_GAP:
        hints.append("request_gap if it needs a pause between requests")
    if settings.echo:
        hints.append("remove echo = true unless the line echoes")
    return f"the device did not answer; {', or '.join(hints)}"


def on_never_answered(settings: DeviceSettings) -> str:
    """Most devices ignore a wrong framing, or hang up, so we can only name the likely ones."""
    others = filter(None, map(settings.url.spoken_as, ("mbap", "rtu", "ascii")))
    urls = " or ".join(others) if settings.url.carrier != "tls" else ""
    return urls and f". It has never answered, so its url may have to be {urls}"


def on_status(device: dict[str, Any]) -> str:
    """What keeps a device from being asked, if anything does."""
    if device["up"] and not device["error"]:
        return ""
    return on_unreachable(device["error"] or f"{device['target']} is not taking the connection")


def on_unreachable(error: str) -> str:
    return error if "; " in error else f"{error}; check its url, power and cable"
