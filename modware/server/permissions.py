"""What one client's rules say of a request, and of any write that its bytes could spell."""

from modware.modbus import hidden
from modware.modbus import pdu as modbus
from modware.protocol import rules
from modware.protocol.rules import Rule
from modware.server.devices import advice
from modware.server.devices.device import Device
from modware.server.devices.queue import Job

REFUSALS = {
    "no_rule": "no rule allows this request; see `keyserver show` and `keyserver allow`",
    "unsigned_write": "the rule requires a signature; set sign_writes = true on the client",
    "hidden_write": advice.HIDDEN_WRITE,
}


class Permissions:
    def __init__(self, client_rules: tuple[Rule, ...], dry_run: bool) -> None:
        self.rules, self.dry_run = client_rules, dry_run

    def leaves_out(self, device: Device) -> bool:
        modbus_rules = (rule for rule in self.rules if rule.access in rules.ACCESS)
        named = (not rule.devices or device.name in rule.devices for rule in modbus_rules)
        return not (self.dry_run or any(named))

    def will_last(self, job: Job) -> bool:
        """Of an allowed request: whether it owes that to more than a timed rule."""
        device, lasting = job.device, [rule for rule in self.rules if not rule.expiry]
        unit = device.unit_for_rules(job.unit)
        return any(
            self.dry_run or r.matches(device.name, unit, job.pdu, device.dialect) for r in lasting
        )

    def refusal(self, job: Job) -> str | None:
        """The reason code, if any. Also sets `hides_write`, which only the line can judge."""
        device: Device = job.device
        pdu, settings = job.pdu, device.settings
        reason = self._rule_refusal(job, device.unit_for_rules(job.unit), pdu)
        job.hides_write = False
        too_short_to_hide = 0 < pdu[0] <= 6 and len(pdu) == 5
        if reason or too_short_to_hide or settings.trust_framing:
            return reason
        # A TCP device may be a gateway, which sends the request on as RTU.
        over_tcp = not settings.url.is_bus and hidden.may_be_missized(pdu)
        if over_tcp or settings.is_rtu:
            for unit, write in hidden.in_rtu(job.unit, pdu):
                if self._may_not_hide(job, unit or None, write):
                    return "hidden_write"
        if over_tcp and not self.dry_run:
            job.hides_write = any(
                self._may_not_hide(job, device.unit_for_rules(unit), write)
                for unit, write in hidden.in_mbap(pdu)
            )
        return None

    def _rule_refusal(self, job: Job, unit: int | None, pdu: bytes) -> str | None:
        device, signed = job.device, job.proof is not None
        return rules.refusal(self.rules, device.name, unit, pdu, signed, device.dialect)

    def _may_not_hide(self, job: Job, unit: int | None, write: bytes) -> bool:
        """Data may spell a write that the client could send anyway, if the audit log gets it."""
        return modbus.is_read(job.pdu) or bool(self._rule_refusal(job, unit, write))
