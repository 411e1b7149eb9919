"""The combinations of carrier, devices, settings and rule that one run tries side by side."""

import itertools
import random
from typing import NamedTuple

from tests.real_devices.framings import Rtu, Tcp
from tests.real_devices.rules import Rule, narrow_rules
from tests.real_devices.sequences import Generator
from tests.support.units import LIBMODBUS, PYMODBUS, REFUSING

FRAMINGS = {"tcp": Tcp, "rtu": Rtu, "rtu-tcp": Rtu, "ascii-tcp": Rtu}
BUSES = {
    "libmodbus": (LIBMODBUS, LIBMODBUS),
    "refusing": (REFUSING, LIBMODBUS, REFUSING),
    "mixed": (LIBMODBUS, PYMODBUS, REFUSING),
    "pymodbus": (PYMODBUS,),
}
"""Never two of pymodbus: each answers any exception that it hears with another, without end."""

TIMEOUTS = {"default": {}, "short": {"timeout": 0.3}}
IN_FLIGHT = {"default": {}, "four": {"max_in_flight": 4}}

# Ids that are also write functions are one slipped byte away from being taken for them.
LIBMODBUS_IDS = (1, 2, 3, 5, 6, 16, 22, 247)
# An id that is also a function would be taken for one after the zeros that free a stuck pymodbus.
PYMODBUS_IDS = (10, 13, 100)


class Setup(NamedTuple):
    name: str
    seed: int
    carrier: str
    stacks: dict[int, str]
    settings: dict
    rule: Rule
    burst: int | None = None
    """As `Bus` takes it."""
    front: str = ""
    """What stands between the server and the carrier's TCP port: "udp", "tls" or "calling"."""

    def sequences(self, count):
        """Three times as many over TCP, where no silence has to be waited out."""
        count *= 3 if self.carrier == "tcp" else 1
        seed = f"{self.seed} {self.name}"
        generator = Generator(seed, FRAMINGS[self.carrier], self.rule, self.stacks)
        return [generator.draw() for _ in range(count)]


def _layouts():
    for stack, (label, settings) in itertools.product(
        (LIBMODBUS, REFUSING, PYMODBUS), IN_FLIGHT.items()
    ):
        yield f"tcp-{stack}-{label}", "tcp", (stack,), settings, ""
    for carrier, (bus, stacks), (label, settings) in itertools.product(
        ("rtu", "rtu-tcp"), BUSES.items(), TIMEOUTS.items()
    ):
        yield f"{carrier}-{bus}-{label}", carrier, stacks, settings, ""
    for front, carrier, stacks in (
        ("udp", "tcp", (REFUSING,)),
        ("tls", "tcp", (REFUSING,)),
        ("udp", "rtu-tcp", BUSES["refusing"]),
        ("calling", "rtu-tcp", BUSES["refusing"]),
        ("calling", "tcp", (REFUSING,)),
        ("", "ascii-tcp", BUSES["pymodbus"]),
    ):
        yield "-".join(filter(None, (front, carrier, stacks[0]))), carrier, stacks, {}, front


def setups(seed, burst=None):
    """Every layout, with a rule that the seed chooses.

    libmodbus costs so little that its layouts also always run with a read-only rule.
    """
    chooser = random.Random(seed)
    names = list(narrow_rules(1))
    writing = [name for name in names if name != "read"]
    turns = {
        True: itertools.cycle(chooser.sample(names, len(names))),
        False: itertools.cycle(chooser.sample(writing, len(writing))),
    }
    for layout, carrier, stacks, settings, front in _layouts():
        costly = PYMODBUS in stacks
        for name in [next(turns[costly])] + ([] if costly else ["read"]):
            ids = chooser.sample(LIBMODBUS_IDS, len(stacks))
            units = {
                chooser.choice(PYMODBUS_IDS) if stack == PYMODBUS else number: stack
                for number, stack in zip(ids, stacks, strict=True)
            }
            rule = narrow_rules(chooser.choice(list(units)))[name]
            extra = {"broadcast": True} if carrier != "tcp" else TIMEOUTS["short"]
            chosen = settings | (extra if chooser.random() < 0.3 else {})
            yield Setup(f"{layout}-{name}", seed, carrier, units, chosen, rule, burst, front)
