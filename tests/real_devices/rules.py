"""Narrow rules, and what docs/rules.md says that each permits."""

from typing import NamedTuple

READS = (1, 2, 3, 4, 7, 11, 12, 17, 20, 24, 43)
WRITES = (5, 6, 15, 16, 21, 22, 23)
ADDRESSED = (1, 2, 3, 4, 5, 6, 15, 16, 22, 23)
VENDOR = 0x41
BY_ACCESS = {"read": READS, "write": READS + WRITES, "all": tuple(range(1, 128))}
WRITERS = {"coil": {5, 15}, "holding register": {6, 16, 22, 23}}


class Rule(NamedTuple):
    access: str | None = None
    listed: tuple[int, ...] = ()
    units: tuple[int, ...] = ()
    addresses: range | None = None

    @property
    def functions(self):
        functions = self.listed or BY_ACCESS[self.access]
        return [each for each in functions if each in ADDRESSED or not self.addresses]

    def covers(self, unit):
        return not self.units or unit in self.units

    def may_change(self, unit, table, address):
        return (
            self.covers(unit)
            and not WRITERS.get(table, set()).isdisjoint(self.functions)
            and (not self.addresses or address in self.addresses)
        )

    def options(self):
        """For `Site.allow`."""
        span = self.addresses
        return {
            "access": self.access,
            "functions": list(map(str, self.listed)),
            "units": list(map(str, self.units)),
            "addresses": [f"{span[0]}-{span[-1]}"] if span else [],
        }


def narrow_rules(unit):
    """By name. `unit` is a live one, and 40 to 47 are never live."""
    return {
        "read": Rule("read"),
        "unit": Rule("write", units=(unit,)),
        "range": Rule("write", addresses=range(200, 1400)),
        "functions": Rule(listed=(3, 8, 21, VENDOR)),
        "units-all": Rule("all", units=(unit, *range(40, 48))),
        "unit-functions": Rule(listed=(3, 6, 8, 16, 21, VENDOR), units=(unit,)),
    }
