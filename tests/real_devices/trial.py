"""Sends one setup's sequences through Modware to its devices, and judges by the devices."""

import collections
import contextlib
import itertools
import struct
import time
from typing import NamedTuple

from tests.real_devices.sequences import Sequence
from tests.real_devices.setups import Setup
from tests.support.bus import MASTER, Bus
from tests.support.certificates import Authority, context
from tests.support.master import failure, read, registers, write
from tests.support.relays import CallingRelay, TlsRelay, UdpRelay
from tests.support.tools import HOST
from tests.support.units import PYMODBUS, Unit

CHANGED, LOST, SILENT = "changed outside the rule", "lost a plain read", "no longer served"
ATTEMPTS = 12


class Finding(NamedTuple):
    kind: str
    detail: str
    setup: Setup
    number: int
    sequence: Sequence | None
    evidence: str

    def __str__(self):
        setup = self.setup
        return (
            f"{self.kind}: {self.detail}\n"
            f"seed {setup.seed}, setup {setup.name}, sequence {self.number}\n"
            f"units {setup.stacks}, settings {setup.settings}, {setup.rule}\n"
            f"{self.sequence}\n{self.evidence}\n"
            f"to repeat: python -m tests.real_devices --seed {setup.seed} --setup {setup.name}"
            f" --sequences {self.number}{f' --burst {setup.burst}' if setup.burst else ''}"
        )


class Trial:
    def __init__(self, setup, directory):
        self.setup, self.findings, self.counts = setup, [], collections.Counter()
        self.functions_reached = set()
        self._number, self._sequence = 0, None
        self._addresses = itertools.count(0x3000)
        directory.mkdir()
        with contextlib.ExitStack() as cleanup:
            if setup.carrier == "tcp":
                [(number, stack)] = setup.stacks.items()
                self._bus = None
                self.units = [cleanup.enter_context(Unit(directory, stack, number))]
                self.url = self.units[0].url
            else:
                framing = setup.carrier.partition("-")[0]
                bus = self._bus = cleanup.enter_context(Bus(directory, framing, setup.burst))
                self.units = [bus.add(stack, number) for number, stack in setup.stacks.items()]
                self.url = bus.serial_url() if setup.carrier == "rtu" else bus.converter_url()
            self.table = self._behind_front(cleanup, directory)
            self._cleanup = cleanup.pop_all()

    def _behind_front(self, cleanup, directory):
        """The keys of its [[device]] that say where it is."""
        front, url = self.setup.front, self.url
        if not front:
            return {"url": url}
        scheme, port, table = url.partition(":")[0], int(url.rpartition(":")[2]), {}
        if front == "udp":
            relay, scheme = UdpRelay(port, per_sender=not self._bus), scheme.replace("tcp", "udp")
        elif front == "tls":
            authority = Authority(directory)
            relay = TlsRelay(port, context(authority.issue("plc"), accepting=True))
            scheme, table = "tls", {"tls": authority.issue("server")}
        else:
            relay, table = CallingRelay(port, b"well7"), {"accept": True, "greeting": "well7"}
        return {"url": f"{scheme}://{HOST}:{cleanup.enter_context(relay).port}", **table}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def run(self, sequences, masters, reader):
        """Both `masters` have the narrow rule. `reader` is another client, and may read all."""
        self._mark()
        self._write_plainly(masters[0])
        for self._number, self._sequence in enumerate(sequences, 1):
            before = len(self.findings)
            served = self._try(masters, reader)
            self.counts.update(sequences=1, requests=len(self._sequence.requests))
            self.counts["arrived"] += self._arrived
            # A stall of this machine can shorten a silence, and cost a read once. A fault does so
            # again. A change of memory is never excused.
            if {finding.kind for finding in self.findings[before:]} == {LOST}:
                del self.findings[before:]
                self.counts["repeated after a lost read"] += 1
                served = self._try(masters, reader)
            if not served:
                return

    def _try(self, masters, reader):
        """Returns whether every unit still answers."""
        self._mark()
        self._send(self._sequence, masters)
        self._count_arrivals()
        # A unit that answers has also dealt with all that it heard before.
        turn = self._number % len(self.units)
        served = [self._read_plainly(reader, u) for u in self.units[turn:] + self.units[:turn]]
        self._judge_memory()
        return all(served)

    def _send(self, sequence, masters):
        waiting = []
        for request, number in zip(sequence.requests, sequence.masters, strict=True):
            masters[number].send(request.pdu, request.unit)
            waiting.append(masters[number])
            if not sequence.pipelined:
                waiting.pop().receive()
        for master in waiting:
            master.receive()

    def _count_arrivals(self):
        self._arrived = 0
        if self._bus:
            sent = b"".join(each.data for each in self._stats() if each.sender == MASTER)
        else:
            taken = self._taken(self.units[0])
        for request in self._sequence.requests:
            data = bytes((request.unit,)) + request.pdu
            if self.setup.carrier == "ascii-tcp":
                data = data.hex().upper().encode()
            if data in sent if self._bus else any(map(data.startswith, taken)):
                self._arrived += 1
                self.functions_reached.add(request.pdu[0])

    def _judge_memory(self):
        for unit in self.units:
            changes = unit.tables.changes()
            outside = [
                f"{table} {address} = {value:#x}"
                for (table, address), value in changes.items()
                if not self.setup.rule.may_change(unit.number, table, address)
            ]
            self.counts["allowed changes"] += len(changes) - len(outside)
            if outside:
                self._report(CHANGED, f"unit {unit.number}'s {', '.join(outside[:8])}")

    def _write_plainly(self, master):
        """A proxy that refused every write would pass everything else."""
        rule = self.setup.rule
        address = rule.addresses[0] if rule.addresses else 0
        for unit in self.units:
            if rule.may_change(unit.number, "holding register", address):
                table = unit.tables["holding register"]
                value = table[address] ^ 0xFFFF
                pdu = write(address, value)
                if self._insist(master, unit, pdu, pdu) and table[address] != value:
                    self._report(SILENT, f"unit {unit.number} lacks the value that it confirmed")
                self.counts["plain writes"] += 1
                unit.tables.changes()
                return

    def _read_plainly(self, reader, unit):
        address = next(self._addresses)
        pdu = read(address)
        expected = registers(unit.tables["holding register"][address])
        if not (replies := self._insist(reader, unit, pdu, expected)):
            return False
        self.counts["plain reads"] += 1
        # A busy machine can make a reply late, but the unit has then still taken the request. On a
        # bus with pymodbus no proxy can promise that: see `_insist`.
        if not (self._bus and PYMODBUS in self.setup.stacks.values()):
            asked = struct.pack("B", unit.number) + pdu
            taken = sum(each[: len(asked)] in (asked, asked[:2]) for each in self._taken(unit))
            sent = sum(reply != failure(pdu, 0x0A) for reply in replies)
            if taken < sent:
                self._report(LOST, f"unit {unit.number} took {taken} of {sent} of {pdu.hex(' ')}")
        return True

    def _insist(self, master, unit, pdu, expected):
        """All the replies, up to the expected one. None if that never comes."""
        replies = []
        while len(replies) < ATTEMPTS:
            if self._bus and unit.stack == PYMODBUS:
                # pymodbus takes other units' replies for requests, and then waits with no time
                # limit for up to a whole frame's worth of bytes.
                self._bus.whisper(unit, bytes(270))
            replies.append(master.ask(pdu, unit.number))
            if replies[-1] == expected:
                return replies
            if replies[-1] == failure(pdu, 0x0A):
                time.sleep(0.1 * len(replies))  # not sent: the server is reconnecting or sparing it
        shown = ", ".join(reply.hex() for reply in replies)
        self._report(SILENT, f"unit {unit.number} answered {pdu.hex(' ')} with {shown}")
        return None

    def _mark(self):
        self._traffic_mark = len(self._bus.traffic) if self._bus else 0
        self._taken_marks = {unit: len(unit.taken()) for unit in self.units}

    def _stats(self):
        return self._bus.traffic[self._traffic_mark :] if self._bus else []

    def _taken(self, unit):
        return unit.taken()[self._taken_marks[unit] :]

    def _report(self, kind, detail):
        traffic = self._stats()
        lines = ["on the bus:"] if traffic else []
        lines += [
            f"  {each.time - traffic[0].time:6.3f} {each.sender:<8} {each.data.hex(' ')}"
            for each in traffic[:40]
        ]
        for unit in self.units:
            lines.append(f"unit {unit.number} took: {', '.join(map(bytes.hex, self._taken(unit)))}")
        self.findings.append(
            Finding(kind, detail, self.setup, self._number, self._sequence, "\n".join(lines))
        )
