"""The server's end of one session: every request is checked here before a device sees it."""

from time import monotonic
from typing import Any, Protocol

from modware.audit.writer import AuditLog
from modware.errors import ModwareError, ProtocolError
from modware.learning.learner import Learner
from modware.learning.stored import Use
from modware.modbus import pdu as modbus
from modware.modbus.dialects import ENRON, STANDARD
from modware.protocol import limits, requests, rules
from modware.protocol.control import (
    CallAgain,
    Control,
    DeviceState,
    Inspect,
    Inspection,
    MasterGone,
    MasterOrigin,
    RosterClient,
    Watch,
)
from modware.protocol.crypto import Label, PrivateKey, PublicKey
from modware.protocol.handshake import Hello
from modware.protocol.requests import ANSWERED, MALFORMED, NOT_SENT, REFUSED, UNKNOWN
from modware.runtime.events import Events, log
from modware.server import audit_entries
from modware.server.devices import advice
from modware.server.devices.device import Device
from modware.server.devices.queue import Job
from modware.server.devices.table import DeviceTable
from modware.server.permissions import REFUSALS, Permissions
from modware.server.streams.gate import StreamGate
from modware.server.streams.table import StreamTable
from modware.transport import handshakes
from modware.transport.connection import Connection
from modware.transport.handler import Handler
from modware.transport.streams import SessionStreams


class SessionOwner(Protocol):
    def authorize(self, hello: Hello) -> tuple[PrivateKey, PublicKey]: ...

    def on_rekeyed(self, agreed: handshakes.HandshakeResult) -> None: ...

    def call_again(self, client: str) -> None: ...

    def on_session_closed(self, session: "ClientSession") -> None: ...


class ClientSession(Handler):
    def __init__(
        self,
        server: str,
        devices: DeviceTable,
        streams: StreamTable,
        audit: AuditLog,
        learner: Learner,
        events: Events,
        owner: SessionOwner,
        connection: Connection,
        agreed: handshakes.HandshakeResult,
        entry: RosterClient,
        dry_run: bool,
    ) -> None:
        self._server_name, self._devices, self._audit = server, devices, audit
        self._learner, self._events, self._owner = learner, events, owner
        self.connection, self._session = connection, agreed.session
        self._records = agreed.session.records
        self.name, self.lane = agreed.hello.name, agreed.hello.lane
        self.key, self.own_key = agreed.peer, agreed.own.public
        self._keys, self._permissions = entry.keys, Permissions(entry.rules, dry_run)
        self._serial = 0
        self._hung_up: set[int] = set()
        """Masters whose own device connection has ended: a new one would lack their login."""
        self._origins: dict[int, str] = {}
        self._allowed_reads: dict[tuple[bytes, int, bytes], Device] = {}
        """Masters poll the same few reads for ever. Emptied when rules or devices change."""
        self._watched: dict[str, str | None] = {}
        """The devices that the client follows, each with the error that it was last told."""
        self._streams = SessionStreams(agreed.session, connection)
        self._gate = StreamGate(
            server, self.name, entry.rules, streams, audit, learner, events, self._streams
        )
        self.on_stream = self._streams.on_stream  # type: ignore[method-assign]
        self.on_writable = self._streams.on_writable  # type: ignore[method-assign]
        self._audit_session("opened")

    def on_record(self, reference: Any, plaintext: bytes, now: float) -> None:
        deadline, master, asked, unit, pdu, proof = requests.decode_request(plaintext)
        device = self._allowed_reads.get((asked, unit, pdu))
        due = self._session.started + deadline * 1e-6
        job = Job(self, reference, master, unit, pdu, due, device)
        if device is not None and master not in self._hung_up:
            device.submit(job)
        else:
            self._check_and_submit(job, asked, proof)

    def _check_and_submit(self, job: Job, asked: bytes, proof: bytes) -> None:
        pdu, job.origin = job.pdu, self._origins.get(job.master)
        if proof:
            job.proof = self._check_signature(job, asked, proof)
        device = job.device = self._devices.get(asked)
        if device is None:
            message = self._devices.explain_missing(asked.decode(errors="replace"))
            return self._refuse(job, NOT_SENT, "unknown_device", message)
        if pdu[0] & 0x80:
            message = "functions of 128 and above are replies; set the master to Modbus TCP"
            return self._refuse(job, REFUSED, "not_a_request", message)
        if not device.dialect.well_sized(pdu):
            message = f"a body of {len(pdu)} bytes is wrong for its function"
            if ENRON.well_sized(pdu):
                message += '; for a flow computer, set dialect = "enron"'
            return self._refuse(job, MALFORMED, "wrong_size", message)
        is_read = modbus.is_read(pdu)
        if reason := self._permissions.refusal(job):
            if not self._permissions.dry_run:
                return self._refuse(job, REFUSED, reason, REFUSALS[reason])
            self._note(job, "would_refuse", f"dry run, would refuse: {REFUSALS[reason]}")
        elif is_read and not (job.hides_write or self._learner.is_on):
            if len(self._allowed_reads) >= limits.MAX_REMEMBERED_READS:
                self._allowed_reads.clear()
            self._allowed_reads[asked, job.unit, pdu] = device
        if not is_read and self._audit.blocks_writes:
            message = "the audit log cannot be written, and audit.required is set"
            return self._refuse(job, NOT_SENT, "audit_failing", message)
        if job.master in self._hung_up:
            return self._refuse(job, NOT_SENT, "device_down", "its device connection has ended")
        # No rule can name function 0, and in what is learnt it stands for a stream.
        if self._learner.is_on and pdu[0] and self._permissions.will_last(job):
            unit, spans = device.unit_for_rules(job.unit), device.dialect.spans(pdu)
            self._learner.count(
                Use(self.name, device.name, pdu[0], unit, spans, is_read, bool(proof))
            )
        device.submit(job)

    def _check_signature(self, job: Job, asked: bytes, proof: bytes) -> audit_entries.Proof:
        serial, signature = int.from_bytes(proof[:8]), proof[8:]
        if serial <= self._serial:
            raise ProtocolError("reused_signature", "a signed write repeats its serial number")
        self._serial = serial
        statement = requests.write_statement(
            self._session.id, serial, self.name, self._server_name, asked, job.unit, job.pdu
        )
        # A write signed just before a rotation may be sent just after it.
        for der in sorted(self._keys, key=self.key.der.__ne__):
            key = self.key if der == self.key.der else PublicKey(der)
            if key.verifies(Label.WRITE, statement, signature):
                return audit_entries.Proof(key, self._session.id, serial, asked, signature)
        raise ProtocolError("bad_signature", "a write is not signed by its client's key")

    def _note(self, job: Job, code: str, message: str) -> None:
        dialect = job.device.dialect if job.device else STANDARD
        fields = {"client": self.name, "unit": job.unit, **dialect.describe(job.pdu)}
        if job.device:
            fields["device"] = job.device.name
        detail = tuple(fields.values())
        self._events.note(code, self.name, message, detail=detail, **fields)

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

    def review(self, entry: RosterClient, dry_run: bool) -> None:
        """Apply new rules or devices, to queued requests too."""
        self._keys, self._permissions = entry.keys, Permissions(entry.rules, dry_run)
        self._allowed_reads.clear()
        if entry.keys:  # if not, the session is about to end, and its streams with it
            self._gate.review(entry.rules)
        if dry_run and entry.keys:
            return
        refusal = self._permissions.refusal
        for line in (line for device in self._devices for line in device.lines()):
            for job in line.queue.take(lambda job: job.owner is self and bool(refusal(job))):
                reason = refusal(job) or ""
                self._refuse(job, REFUSED, reason, REFUSALS[reason])

    def on_control(self, message: Control, body: bytes) -> None:
        if isinstance(message, MasterOrigin):
            if len(self._origins) >= limits.MAX_ORIGINS:
                self._origins.clear()
            self._origins[message.master] = message.origin
        elif isinstance(message, MasterGone):
            self._origins.pop(message.master, None)
            self._hung_up.discard(message.master)
            for device in self._devices:
                device.release(self, message.master)
        elif isinstance(message, CallAgain):
            self._owner.call_again(self.name)
        elif isinstance(message, Inspect):
            self.connection.send_control(self._inspect(message))
        elif isinstance(message, Watch) and len(self._watched) < limits.MAX_WATCHED:
            self._watched[message.device] = None
            self._tell_state(message.device)
        else:
            self._gate.on_control(message)

    def on_tick(self, now: float) -> None:
        self._streams.tick(now)
        for asked in self._watched:
            self._tell_state(asked)

    def _tell_state(self, asked: str) -> None:
        device = self._devices.get(asked.encode())
        if device is None:
            error = self._devices.explain_missing(asked)
        else:
            error = self._left_out(device) or device.error or ""
            error = error and advice.on_unreachable(error)[:500]
        if error != self._watched[asked] and not self.connection.congested:
            self._watched[asked] = error
            self.connection.send_control(DeviceState(asked, error))

    def _left_out(self, device: Device) -> str:
        message = (
            "every rule of this client names some other device or a stream; see `keyserver show`"
        )
        return message if self._permissions.leaves_out(device) else ""

    def _inspect(self, question: Inspect) -> Inspection:
        device = self._devices.get(question.device.encode())
        if device is None:
            return Inspection(error=self._devices.explain_missing(question.device))
        read = rules.allowed_read(self._permissions.rules, device.name, question.unit)
        status, probe = device.status(), bytes(read[:1]) + read[1] if read else b""
        error = self._left_out(device) or advice.on_status(status)
        return Inspection(device.name, error[:500], status["last_reply_age"], probe)

    def hang_up(self, master: int) -> None:
        self._hung_up.add(master)
        self.connection.send_control(MasterGone(master))

    def on_rekey(self, hello: bytes) -> None:
        authorize = self._owner.authorize
        handshakes.respond_to_rekey(self.connection, hello, self.name, authorize, self._rekeyed)

    def _rekeyed(self, agreed: handshakes.HandshakeResult) -> None:
        changed = agreed.peer.der != self.key.der
        self.key, self.own_key = agreed.peer, agreed.own.public
        self._owner.on_rekeyed(agreed)
        self._events.counts["rekey", self.name] += 1
        if changed:
            self._audit_session("key changed")

    def on_closed(self, error: ModwareError) -> None:
        self._owner.on_session_closed(self)
        self._streams.close(error)
        for device in self._devices:
            device.release(self)
        if error.code in ("closed", "done"):
            log.info("session closed", client=self.name)
        else:
            self._events.failed(error, self.name, "session ended", client=self.name)
        self._audit_session("closed", reason=error.code)

    def _audit_session(self, outcome: str, **fields: object) -> None:
        entry = {"event": "session", "client": self.name, "outcome": outcome, **fields}
        entry |= {"session": self._session.id.hex(), "from": str(self.connection.remote)}
        self._audit.append({**entry, "key": self.key.fingerprint.hex()})

    def _audit_request(self, event: str, job: Job, outcome: int, payload: bytes) -> None:
        audit = self._audit
        if outcome in (ANSWERED, UNKNOWN) or audit.takes_unsent(self.name):
            audit.append(
                audit_entries.of_request(event, job, outcome, payload), job.proof and job.proof.key
            )
