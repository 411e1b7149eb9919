"""Checks the rows of a table, each by itself and against those before it."""

import re
from collections.abc import Hashable
from typing import NamedTuple

from modware.cli.importing.cells import UNCALCULATED
from modware.cli.importing.table import Record
from modware.endpoints.url import PLAIN_PORT, EndpointUrl
from modware.transport.address import Address, ip_of

MAX_CELL = 255
_FORMULA_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")  # as #REF!; #NV is the German #N/A


class Row(NamedTuple):
    line: int
    name: str
    url: EndpointUrl
    unit: int

    @property
    def place(self) -> Hashable:
        """The same for all rows that lead to one gateway or bus, however they spell it."""
        if address := self.url.address:
            return self.url.is_datagram, ip_of(address.host) or address.host.lower(), address.port
        path = self.url.path
        return path if path.startswith("/") else path.upper().removeprefix("\\\\.\\")


def parse(records: list[Record]) -> tuple[list[Row], dict[int, str]]:
    """The good rows, and by line what is wrong with the others."""
    problems = {}
    first_at: dict[Hashable, Row] = {}
    units: dict[tuple[Hashable, int], Row] = {}
    for record in records:
        try:
            row = _row(record)
            first = first_at.setdefault(row.place, row)
            if (first.url.scheme, first.url.line) != (row.url.scheme, row.url.line):
                raise ValueError(
                    f"line {first.line} reaches the same port as {first.url}; make both urls alike"
                )
            if (same := units.setdefault((row.place, row.unit), row)) is not row:
                raise ValueError(
                    f"line {same.line} already has unit {row.unit} of {row.url}; correct one"
                )
        except ValueError as error:
            problems[record.line] = str(error)
    return list(units.values()), problems


def _row(record: Record) -> Row:
    """Raises ValueError with the fix."""
    cells = record.cells
    if record.overflows:
        raise ValueError("it has more cells than headings; quote a cell that holds the separator")
    for column, text in cells.items():
        if len(text) > MAX_CELL:
            raise ValueError(f"the {column} has more than {MAX_CELL} characters; shorten it")
        if text == UNCALCULATED:
            raise ValueError(f"the {column} is a formula with no result; save the file in Excel")
        if _FORMULA_ERROR.fullmatch(text):
            raise ValueError(f"the {column} is {text}; correct its formula")
    if not cells["name"]:
        raise ValueError("the name is empty; fill it in")
    url = _url(cells["url"], cells["host"], cells["port"])
    unit = _number("unit", cells["unit"], 0, 255)
    if url.is_bus and unit == 0:
        raise ValueError("unit 0 means every unit on a serial bus; give the device's own")
    return Row(record.line, cells["name"], url, unit)


def _number(column: str, text: str, least: int, most: int) -> int:
    match = re.fullmatch(r"([0-9]+)(?:[.,](0+))?", text)
    if match and least <= (number := int(match[1])) <= most:
        if match[2] == "000" and 0 < number * 1000 <= most:
            raise ValueError(f"the {column} {text} could be {number} or {number}000; write which")
        return number
    wrong = repr(text) if text else "empty"
    raise ValueError(f"the {column} is {wrong}; write a whole number from {least} to {most}")


def _url(text: str, host: str, port_text: str) -> EndpointUrl:
    port = _number("port", port_text, 1, 65535) if port_text else None
    if not (text or host):
        raise ValueError("it has no url or host; fill it in, on every row of a gateway or bus")
    if not text.isprintable():
        raise ValueError(f"the url {text!r} holds a control character; retype it")
    address = _address(host, port or PLAIN_PORT) if host else None
    url = EndpointUrl(text or f"tcp://{address}")
    url.require_dialable()
    if url.carrier == "tls":
        raise ValueError("a tls:// device needs certificates; add it to the written files by hand")
    if address and not (url.address and url.address.host.lower() == address.host.lower()):
        raise ValueError(f"the host {host} is not that of {url}; clear one of the two")
    if port and not (url.address and url.address.port == port):
        raise ValueError(f"the port {port} is not that of {url}; correct it, or clear it")
    return url


def _address(host: str, port: int) -> Address:
    if re.fullmatch(r"COM[0-9]+|/.*|.*://.*", host, re.IGNORECASE):
        raise ValueError(f"{host!r} is not a host; put it in a column url, as rtu://COM3")
    if re.fullmatch(r"[0-9]{7,}|[0-9.,]+E\+[0-9]+", host):
        raise ValueError(f"the host {host} has become a number; format it as text and retype it")
    return Address.parse(f"[{host}]" if ":" in host and ip_of(host) else host, port)
