"""Prints the rows of `modware audit show`, one at a time."""

import csv
import json
import re
import sys
from collections.abc import Iterable

import msgspec

from modware.audit.history import Row
from modware.errors import printable

_LINE = "{:<29}  {:<10}  {:<21}  {:<16}  {:>4}  {:<15}  {}"
# A spreadsheet that expects semicolons begins a cell after each, whatever the quotes say.
_FORMULA = re.compile(r"""(^|[;,"])(?=\s*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def as_text(rows: Iterable[Row]) -> int:
    """Each of these returns the number of rows."""
    count = 0
    for count, row in enumerate(rows, 1):
        if count == 1:
            print(_LINE.format("TIME", "CLIENT", "MASTER", "DEVICE", "UNIT", "OUTCOME", "WHAT"))
        what = row.what + (f" ({row.reason})" if row.reason else "")
        cells = (
            row.time.astimezone().isoformat(" ", "milliseconds"),
            *(row.client, row.master, "/".join(filter(None, (row.server, row.device))), row.unit),
            *(row.outcome, what if row.intact else f"NOT INTACT: {what}"),
        )
        print(printable(_LINE.format(*("-" if cell is None else cell for cell in cells))))
    return count


def as_json(rows: Iterable[Row]) -> int:
    count = 0
    print("[", end="")
    for count, row in enumerate(rows, 1):
        print("," * (count > 1), json.dumps(msgspec.to_builtins(row)), sep="\n", end="")
    print("\n]")
    return count


def as_csv(rows: Iterable[Row]) -> int:
    count, writer = 0, csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(Row.__struct_fields__)
    for row in rows:
        fields = msgspec.to_builtins(row)
        fields["values"] = " ".join(f"{address}={value}" for address, value in row.values.items())
        texts = ("" if value is None else printable(str(value)) for value in fields.values())
        writer.writerow(_FORMULA.sub(r"\1'", text) for text in texts)
        count += 1
    return count
