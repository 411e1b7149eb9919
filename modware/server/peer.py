"""The server's end of one session: every request is checked here before a device sees it."""

from time import monotonic
from typing import TYPE_CHECKING, Any

from modware.errors import ModwareError, ProtocolError
from modware.modbus import hidden
from modware.modbus import pdu as modbus
from modware.protocol import limits, requests, rules
from modware.protocol.control import (
    Control,
    DeviceState,
    Inspect,
    Inspection,
    MasterGone,
    RosterClient,
    Watch,
)
from modware.protocol.crypto import Label, PublicKey
from modware.protocol.requests import ANSWERED, MALFORMED, NOT_SENT, REFUSED, UNKNOWN
from modware.runtime.events import log
from modware.server import audit_entries as entries
from modware.server.devices import advice
from modware.server.devices.device import Device
from modware.server.devices.queue import Job
from modware.transport import handshakes
from modware.transport.connection import Connection, Handler

if TYPE_CHECKING:
    from modware.server.service import Server

_REFUSALS = {
    "no_rule": "no rule allows this request; see `keyserver show` and `keyserver allow`",
    "unsigned_write": "the rule requires a signature; set sign_writes = true on the client",
    "hidden_write": advice.HIDDEN_WRITE,
}


class Peer(Handler):
    def __init__(
        self,
        server: "Server",
        connection: Connection,
        agreed: handshakes.Agreed,
        entry: RosterClient,
    ) -> None:
        self._server, self.connection, self._session = server, connection, agreed.session
        self._records = agreed.session.records
        self.name, self.lane = agreed.hello.name, agreed.hello.lane
        self.key, self.own_key = agreed.peer, agreed.own.public
        self._entry = entry
        self._serial = 0
        self._hung_up: set[int] = set()
        """Masters whose own device connection has ended: a new one would lack their login."""
        self._allowed_reads: dict[tuple[bytes, int, bytes], Device] = {}
        """Masters poll the same few reads for ever. Emptied when rules or devices change."""
        self._watched: dict[str, str | None] = {}
        """The devices that the client follows, each with the error that it was last told."""
        self._audit_session("opened")

    def on_record(self, reference: Any, plaintext: bytes, now: float) -> None:
        deadline, master, asked, unit, pdu, proof = requests.decode_request(plaintext)
        job = Job(self, reference, master, unit, pdu, self._session.started + deadline * 1e-6)
        device = job.device = self._allowed_reads.get((asked, unit, pdu))
        if device is not None and master not in self._hung_up:
            device.submit(job)
        else:
            self._vet(job, asked, proof)

    def _vet(self, job: Job, asked: bytes, proof: bytes) -> None:
        server, pdu = self._server, job.pdu
        if proof:
            job.proof = self._check_signature(job, asked, proof)
        device = job.device = server.devices.get(asked)
        if device is None:
            message = self._no_such_device(asked.decode(errors="replace"))
            return self._refuse(job, NOT_SENT, "unknown_device", message)
        if pdu[0] & 0x80:
            message = "functions of 128 and above are replies; set the master to Modbus TCP"
            return self._refuse(job, REFUSED, "not_a_request", message)
        if not modbus.well_sized(pdu):
            message = f"a body of {len(pdu)} bytes is wrong for its function"
            return self._refuse(job, MALFORMED, "wrong_size", message)
        is_read = modbus.is_read(pdu)
        if reason := self._refusal(job):
            if not server.settings.dry_run:
                return self._refuse(job, REFUSED, reason, _REFUSALS[reason])
            self._note(job, "would_refuse", f"dry run, would refuse: {_REFUSALS[reason]}")
        elif is_read and not job.hides_write:
            if len(self._allowed_reads) >= limits.MAX_REMEMBERED_READS:
                self._allowed_reads.clear()
            self._allowed_reads[asked, job.unit, pdu] = device
        if not is_read and server.audit.blocks_writes:
            message = "the audit log cannot be written, and audit.required is set"
            return self._refuse(job, NOT_SENT, "audit_failing", message)
        if job.master in self._hung_up:
            return self._refuse(job, NOT_SENT, "device_down", "its device connection has ended")
        device.submit(job)

    def _refusal(self, job: Job) -> str | None:
        """Also sets `hides_write`, since only the line knows whether that is a danger."""
        device: Device = job.device
        pdu, settings = job.pdu, device.settings
        reason = self._rule_refusal(job, device.unit_for_rules(job.unit), pdu)
        job.hides_write = False
        if reason or 0 < pdu[0] <= 6 or settings.trust_framing:  # those are too short to hide one
            return reason
        # A TCP device may be a gateway, which sends the request on as RTU.
        over_tcp = not settings.url.is_bus and hidden.may_be_missized(pdu)
        if over_tcp or settings.is_rtu:
            for unit, write in hidden.in_rtu(job.unit, pdu):
                if self._may_not_hide(job, unit or None, write):
                    return "hidden_write"
        if over_tcp and not self._server.settings.dry_run:
            job.hides_write = any(
                self._may_not_hide(job, device.unit_for_rules(unit), write)
                for unit, write in hidden.in_mbap(pdu)
            )
        return None

    def _rule_refusal(self, job: Job, unit: int | None, pdu: bytes) -> str | None:
        return rules.refusal(self._entry.rules, job.device.name, unit, pdu, job.proof is not None)

    def _may_not_hide(self, job: Job, unit: int | None, write: bytes) -> bool:
        """Data may spell a write that the client could send anyway, if the audit log gets it."""
        return modbus.is_read(job.pdu) or bool(self._rule_refusal(job, unit, write))

    def _check_signature(self, job: Job, asked: bytes, proof: bytes) -> entries.Proof:
        serial, signature = int.from_bytes(proof[:8]), proof[8:]
        if serial <= self._serial:
            raise ProtocolError("reused_signature", "a signed write repeats its serial number")
        self._serial = serial
        statement = requests.write_statement(
            self._session.id, serial, self.name, self._server.name, asked, job.unit, job.pdu
        )
        # A write signed just before a rotation may be sent just after it.
        for der in sorted(self._entry.keys, key=self.key.der.__ne__):
            key = self.key if der == self.key.der else PublicKey(der)
            if key.verifies(Label.WRITE, statement, signature):
                return entries.Proof(key, self._session.id, serial, asked, signature)
        raise ProtocolError("bad_signature", "a write is not signed by its client's key")

    def _note(self, job: Job, code: str, message: str) -> None:
        fields = {"client": self.name, "unit": job.unit, **modbus.describe(job.pdu)}
        if job.device:
            fields["device"] = job.device.name
        detail = tuple(fields.values())
        self._server.events.note(code, self.name, message, detail=detail, **fields)  # type: ignore[arg-type]

    def _refuse(self, job: Job, outcome: int, code: str, message: str) -> None:
        self._note(job, code, message)
        self.finish(job, outcome, code.encode(), refusal=True)

    def finish(self, job: Job, outcome: int, payload: bytes, refusal: bool = False) -> None:
        connection, records = self.connection, self._records
        if not (connection.error or records.failed):
            clock, flags = self._session.clock(monotonic()), job.device.flags if job.device else 0
            record = records.respond(
                job.number, requests.encode_response(clock, outcome, flags, payload)
            )
            if records.outstanding:
                connection.send_soon(record)
            else:
                connection.send(record)
        refusal = refusal or outcome == REFUSED
        if refusal or (job.pdu[0] not in modbus.READS and not modbus.is_read(job.pdu)):
            self._audit_request("refusal" if refusal else "write", job, outcome, payload)

    def review(self, entry: RosterClient) -> None:
        """Apply new rules or devices, to queued requests too."""
        self._entry = entry
        self._allowed_reads.clear()
        if self._server.settings.dry_run and entry.keys:
            return
        for device in self._server.each_device():
            for line in device.lines():
                for job in line.queue.take(lambda j: j.owner is self and bool(self._refusal(j))):
                    reason = self._refusal(job) or ""
                    self._refuse(job, REFUSED, reason, _REFUSALS[reason])

    def on_control(self, message: Control, body: bytes) -> None:
        if isinstance(message, MasterGone):
            self._hung_up.discard(message.master)
            for device in self._server.each_device():
                device.release(self, message.master)
        elif isinstance(message, Inspect):
            self.connection.send_control(self._inspect(message))
        elif isinstance(message, Watch) and len(self._watched) < limits.MAX_WATCHED:
            self._watched[message.device] = None
            self._tell_state(message.device)

    def on_tick(self, now: float) -> None:
        for asked in self._watched:
            self._tell_state(asked)

    def _tell_state(self, asked: str) -> None:
        device = self._server.devices.get(asked.encode())
        if device is None:
            error = self._no_such_device(asked)
        else:
            error = self._left_out(device) or device.error or ""
            error = error and advice.on_unreachable(error)[:500]
        if error != self._watched[asked] and not self.connection.congested:
            self._watched[asked] = error
            self.connection.send_control(DeviceState(asked, error))

    def _left_out(self, device: Device) -> str:
        named = (not rule.devices or device.name in rule.devices for rule in self._entry.rules)
        if self._server.settings.dry_run or any(named):
            return ""
        return "every rule of this client names some other device; see `keyserver show`"

    def _inspect(self, question: Inspect) -> Inspection:
        device = self._server.devices.get(question.device.encode())
        if device is None:
            return Inspection(error=self._no_such_device(question.device))
        read = rules.allowed_read(self._entry.rules, device.name, question.unit)
        status, probe = device.status(), bytes(read[:1]) + read[1] if read else b""
        error = self._left_out(device) or advice.on_status(status)
        return Inspection(device.name, error[:500], status["last_reply_age"], probe)

    def _no_such_device(self, asked: str) -> str:
        names = ", ".join(each.name for each in self._server.settings.device)[:300]
        wrong = f"no device is named {asked[:64]!r}" if asked else "the route names no device"
        return f"{wrong}; set the route's device to one of: {names}"[:500]

    def hang_up(self, master: int) -> None:
        self._hung_up.add(master)
        self.connection.send_control(MasterGone(master))

    def on_rekey(self, hello: bytes) -> None:
        authorize = self._server.authorize
        handshakes.respond_to_rekey(self.connection, hello, self.name, authorize, self._rekeyed)

    def _rekeyed(self, agreed: handshakes.Agreed) -> None:
        changed = agreed.peer.der != self.key.der
        self.key, self.own_key = agreed.peer, agreed.own.public
        self._server.key_log.record(agreed)
        self._server.events.counts["rekey", self.name] += 1
        if changed:
            self._audit_session("key changed")

    def on_closed(self, error: ModwareError) -> None:
        self._server.peers.discard(self)
        for device in self._server.each_device():
            device.release(self)
        if error.code in ("closed", "done"):
            log.info("session closed", client=self.name)
        else:
            self._server.events.failed(error, self.name, "session ended", client=self.name)
        self._audit_session("closed", reason=error.code)

    def _audit_session(self, outcome: str, **fields: object) -> None:
        entry = {"event": "session", "client": self.name, "outcome": outcome, **fields}
        entry |= {"session": self._session.id.hex(), "from": str(self.connection.remote)}
        self._server.audit.append({**entry, "key": self.key.fingerprint.hex()})

    def _audit_request(self, event: str, job: Job, outcome: int, payload: bytes) -> None:
        audit = self._server.audit
        if outcome in (ANSWERED, UNKNOWN) or audit.takes_unsent(self.name):
            audit.append(
                entries.of_request(event, job, outcome, payload), job.proof and job.proof.key
            )
