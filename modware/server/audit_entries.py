"""What the log says of a request."""

from typing import Any, NamedTuple

from modware.modbus import pdu as modbus
from modware.modbus.dialects import STANDARD
from modware.protocol.crypto import PublicKey
from modware.protocol.requests import ANSWERED, BUSY, MALFORMED, NOT_SENT, REFUSED, UNKNOWN
from modware.server.devices.queue import Job

_OUTCOMES = {
    REFUSED: "refused",
    MALFORMED: "refused",
    BUSY: "not sent",
    NOT_SENT: "not sent",
    UNKNOWN: "outcome unknown",
}


class Proof(NamedTuple):
    """A checked signature, with what a verifier needs to rebuild its statement."""

    key: PublicKey
    session: bytes
    serial: int
    asked_device: bytes
    signature: bytes


def of_request(event: str, job: Job, outcome: int, payload: bytes) -> dict[str, Any]:
    pdu, device = job.pdu, job.device
    proof: Proof | None = job.proof
    entry = {"event": event, "client": job.owner.name, "device": device and device.name}
    dialect = device.dialect if device else STANDARD
    entry |= {"unit": job.unit, **dialect.describe(pdu)}
    if job.origin:
        entry["master"] = job.origin
    if dialect is not STANDARD:
        entry["dialect"] = dialect.name
    # A vendor function may be a login, whose password must stay out of the log if it can.
    if proof or modbus.is_standard(pdu):
        entry["pdu"] = pdu.hex()
    if outcome != ANSWERED:
        entry |= {"outcome": _OUTCOMES[outcome], "reason": payload.decode()}
    elif payload[0] & 0x80:
        entry |= {"outcome": "exception", "exception": payload[1:2].hex()}
    else:
        entry["outcome"] = "broadcast" if device.unit_for_rules(job.unit) is None else "ok"
    if proof:
        entry |= {
            "session": proof.session.hex(),
            "serial": proof.serial,
            "asked_device": proof.asked_device.hex(),
            "signature": proof.signature.hex(),
        }
    return entry
