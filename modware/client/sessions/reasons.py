"""What the server's reason codes mean, and what to do about each."""

import math

_EXPLANATIONS = {
    "no_rule": "no rule allows it; see `keyserver show` and `keyserver allow`",
    "unsigned_write": "the rule requires signed writes; set sign_writes = true on the client",
    "wrong_size": "its body is the wrong size for its function; the master is at fault",
    "hidden_write": "its bytes hold a write that a device could act on; see trust_framing",
    "not_a_request": "functions of 128 and above are replies; set the master to Modbus TCP",
    "unknown_device": "the server has no such device, or several; set the route's device",
    "device_down": "the server cannot connect to the device; check its url, power and cable",
    "device_timeout": "the device did not answer; check the unit id and the device's timeout",
    "device_lost": "the device dropped the connection; see whether another master is using it",
    "unit_down": "the unit has stopped answering; check its power, wiring and unit id",
    "deadline_passed": "it waited past its deadline; poll less, or raise the route's timeout",
    "behind_timeouts": "it waited behind requests that got no answer; check the device",
    "queue_full": "the device's queue is full; poll less, or raise queue_size",
    "wrong_reply": "the device's reply does not fit the request; see check_replies",
    "wrong_length": "the device's reply states a wrong length; see repair_length",
    "wrong_function": "the device answered with another function; see the device's timeout",
    "reply_too_long": "the device's reply is too long for Modbus; ask for less at a time",
    "device_flood": "the device sends far more than was asked for; check its url",
    "no_broadcast": "unit 0 is a broadcast on that bus; use the unit's id, or see broadcast",
    "too_many_connections": "too many masters hold their own connection; see shared",
    "audit_failing": "the server cannot write its audit log; free some disk space there",
    "master_gone": "its master had left",
}
OF_WHOLE_DEVICE = ("device_down", "unknown_device")
_OUR_OWN = {
    "gateway_failure": "its gateway cannot reach the unit; check its power, wiring and unit id",
    "no_response": "no response within the route's timeout; keep that above the device's timeout",
    "client_busy": "too many requests wait for the server; poll less",
    "signing_behind": "writes come faster than they can be signed; write less often",
}


def words(code: str) -> str:
    """For a code that a request has failed with."""
    return (_EXPLANATIONS | _OUR_OWN).get(code, f"requests fail with {code}; see the log")


def explain(payload: bytes) -> tuple[str, str]:
    """A code that is safe to count by, and words."""
    code = payload.decode("ascii", "replace")
    if code in _EXPLANATIONS:
        return code, _EXPLANATIONS[code]
    return "server_failure", f"the server says {code!r}; see its log"


def too_slow(round_trip: float, timeout: float) -> str:
    """Empty unless the link alone uses up most of a route's timeout."""
    if round_trip < 0.75 * timeout:
        return ""
    return (
        f"the link's round trip is {round_trip:.1f} s, and the route's timeout {timeout:g} s; "
        f"raise the route's timeout to {math.ceil(2 * round_trip + 1)} or more"
    )
