"""Dialects of Modbus: they differ in how large a request or reply is, and in what it touches."""

from collections.abc import Callable
from typing import NamedTuple

from modware.modbus import enron
from modware.modbus import pdu as modbus


class Dialect(NamedTuple):
    """Each function is as its namesake in pdu.py."""

    name: str
    well_sized: Callable[[bytes], bool]
    spans: Callable[[bytes], modbus.Spans]
    reply_size: Callable[[bytes], int]
    likely_reply_size: Callable[[bytes], int]
    answers: Callable[[bytes, bytes], bool]
    is_shareable: Callable[[bytes], bool]

    def describe(self, request: bytes) -> dict[str, object]:
        """Log fields that say what a request asks for."""
        fields: dict[str, object] = {"function": request[0]}
        if self.well_sized(request) and (touched := self.spans(request)):
            fields["addresses"] = ",".join(f"{a}-{b}" if a != b else str(a) for a, b in touched)
        return fields


STANDARD, ENRON = (
    Dialect(name, *(getattr(module, function) for function in Dialect._fields[1:]))
    for name, module in (("standard", modbus), ("enron", enron))
)
DIALECTS = {dialect.name: dialect for dialect in (STANDARD, ENRON)}
