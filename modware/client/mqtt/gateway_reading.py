"""What Open Modbus Gateway 0.3.0 takes from its own file, which is less than UCI would.

The bridge never acts on this. It is for telling the operator where a file will start to mean
more than it did, above all where a rule that was dead begins to allow writes.
"""

import re
import socket
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

Options = Mapping[str, tuple[str, int]]
"""Values by name, each with its line."""

_LINE = 511  # bytes; the rest of a longer line is read as the next
_MAX_RANGES = 8
_MAX_IP = 49  # characters, with the prefix length
_KINDS = ("rule", "serial_gateway", "mqtt")  # of several open sections, the first gets the options
_NUMERIC = ("port", "slave_id", "function", "register_address")
_BLANK = " \t\n\r\f\v"
_OPTION = re.compile(r"\s*option\S*\s+(\S+)\s+(\S.*?)\s*", re.ASCII | re.DOTALL)


@dataclass
class _Section:
    options: list[tuple[str, str, int]] = field(default_factory=list)  # name, value, line
    ended: int | None = None
    """The line at which it stopped taking options."""
    lost: bool = False

    def passes_over(self, kind: str, name: str, ours: str, line: int) -> str | None:
        """Why the option on that line does not have the value `ours` in the gateway."""
        taken = {at: value for written, value, at in self.options if written.startswith(name)}
        if line not in taken:
            if self.ended and self.ended < line:
                return f"an empty line or a # in column 1 ends it at line {self.ended}"
            return f"it does not take this {name} as part of the section"
        if max(taken) != line:
            return f"line {max(taken)} replaces its {name}, with no empty line between"
        theirs = taken[line]
        if name in _NUMERIC and re.search(r"[^ -~\t]", theirs):
            return f"its {name} holds a character that only looks like a space"
        # No warning may hint at what a password holds, and a wrong one fails loudly anyway.
        if name != "password" and ours.strip(_BLANK) != theirs.strip(_BLANK):
            return f"it cuts or unquotes this {name} differently"
        return _misread(name, theirs) if kind == "rule" else None


def _lines(data: bytes) -> Iterator[tuple[int, str]]:
    """Without comments, and numbered as an editor would. Only LF ends one: a CR is text."""
    number = 1
    for found in re.finditer(rb"[^\n]{0,%d}\n|[^\n]{1,%d}" % (_LINE - 1, _LINE), data):
        yield number, re.split(r"[\n#\0]", found[0].decode("latin-1"), maxsplit=1)[0]
        number += found[0].count(b"\n") + found[0].count(b"\r")
        number -= data.count(b"\r\n", found.start(), found.end() + 1)


class GatewayReading:
    def __init__(self, data: bytes) -> None:
        self._sections: dict[int, _Section] = {}  # by the line of the header
        self._crlf = b"\r" in data
        opened: dict[str, _Section] = {}
        taking = False
        for number, line in _lines(data):
            if kind := next((k for k in _KINDS if line.startswith(f"config {k}")), None):
                if kind in opened and kind != "mqtt":  # these are stored only when they end
                    opened[kind].lost, opened[kind].ended = True, number
                opened[kind] = self._sections[number] = _Section()
                taking = True
            elif first := next((k for k in _KINDS if k in opened), None):
                if not line:
                    for section in opened.values():
                        section.ended = section.ended or number
                    del opened[first]
                    taking = False
                elif taking and (option := _OPTION.fullmatch(line)):
                    value = option[2].strip("'").strip('"')
                    opened[first].options.append((option[1], value, number))

    def difference(self, kind: str, line: int, options: Options) -> tuple[int, str] | None:
        """The first thing in a section that the gateway passes over: its line, and why."""
        section = self._sections.get(line)
        if section is None:
            return line, (
                f"it takes only a header that is exactly `config {kind}`, from column 1, "
                "in UTF-8 without a byte order mark"
            )
        if section.lost:
            blank = "an empty line, with LF and not CRLF" if self._crlf else "an empty line"
            return line, f"the next {kind} starts at line {section.ended} without {blank}"
        for name, (value, at) in options.items():
            if why := section.passes_over(kind, name, value, at):
                return at, why
        if kind == "rule" and "ip" not in options:
            return line, "it has no ip"
        return None


def _misread(name: str, theirs: str) -> str | None:
    """Of the value of a rule's option."""
    if name == "ip":
        try:
            socket.inet_pton(socket.AF_INET6, theirs.partition("/")[0])
        except (OSError, ValueError):
            return "it cannot read this ip"
        return "it cuts an ip this long" if len(theirs) > _MAX_IP else None
    if name in ("port", "register_address"):
        if len([item for item in theirs.split(",") if item]) > _MAX_RANGES:
            return f"it refuses to start with more than {_MAX_RANGES} ranges in {name}"
        if re.search(r"\b0*65536\b", theirs):
            return "it reads 65536 as 0"
    return None
