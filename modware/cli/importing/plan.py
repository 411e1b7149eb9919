"""Gives each device a name, and each row a unit id of its own on the master's side."""

import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

from modware.cli.importing.rows import Row
from modware.endpoints.url import PLAIN_PORT, EndpointUrl
from modware.errors import SetupError
from modware.protocol.limits import MAX_NAME

UNIT_IDS = range(1, 248)  # those that every master can send
_SPELT = {"ä": "ae", "ö": "oe", "ü": "ue", "ß": "ss", "æ": "ae", "œ": "oe", "ø": "o", "ł": "l"}
_LETTERS = str.maketrans({k.upper(): v.title() for k, v in _SPELT.items() if k != "ß"} | _SPELT)


class Route(NamedTuple):
    row: Row
    device: str
    unit: int
    """As the master sends it."""


def _as_name(text: str) -> str:
    """As Zaehler-Halle-1 for "Zähler Halle 1". Empty if ASCII cannot spell its letters."""
    spelt = unicodedata.normalize("NFKD", text.translate(_LETTERS))
    plain = "".join(each for each in spelt if not unicodedata.combining(each))
    if any(each.isalpha() and not each.isascii() for each in plain):
        return ""
    return "-".join(re.findall(r"[A-Za-z0-9._]+", plain)).lstrip("._-")[:MAX_NAME]


def _name_of_place(url: EndpointUrl) -> str:
    if address := url.address:
        text = address.host if address.port == PLAIN_PORT else str(address)
    else:
        text = url.path.rpartition("/")[2]
    return _as_name(text)[: MAX_NAME - 6] or "bus"  # with room for a number


def name_devices(rows: list[Row]) -> tuple[dict[Hashable, str], dict[int, str]]:
    """The name of each place, and by line the names that clash.

    A gateway or bus whose rows differ in name is named after its address.
    """
    groups = defaultdict(list)
    for row in rows:
        groups[row.place].append(row)
    owners: dict[str, Row] = {}
    clashes, unnamed = {}, []
    for first, *others in groups.values():
        name = _as_name(first.name)
        if not name or any(other.name != first.name for other in others):
            unnamed.append(first)
        elif (owner := owners.setdefault(name, first)) is not first:
            clashes[first.line] = f"line {owner.line} also gives the name {name}; rename one"
    for row in unnamed:
        stem = _name_of_place(row.url)
        choices = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
        owners[next(name for name in choices if name not in owners)] = row
    return {row.place: name for name, row in owners.items()}, clashes


def assign_units(rows: list[Row], names: dict[Hashable, str], serial_master: bool) -> list[Route]:
    """The first row with a unit keeps it. The others get the lowest ids that no row has."""
    keepers: dict[int, Row] = {}
    for row in rows:
        if row.unit in UNIT_IDS or not serial_master:
            keepers.setdefault(row.unit, row)
    free = [unit for unit in UNIT_IDS if unit not in keepers]
    if len(rows) > len(keepers) + len(free):
        raise SetupError(
            "too_many_units",
            f"the table has {len(rows):,} devices, but one `listen` has {len(UNIT_IDS)} unit ids; "
            "split the table, and import each part with its own --listen",
        )
    return [
        Route(row, names[row.place], row.unit if keepers.get(row.unit) is row else free.pop(0))
        for row in rows
    ]
