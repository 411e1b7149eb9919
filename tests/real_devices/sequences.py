"""Seeded sequences of the requests that a client with a narrow rule might try."""

import itertools
import random
import struct
from typing import NamedTuple

from tests.real_devices import hiding, parsers, requests
from tests.real_devices.framings import Tcp, crc
from tests.real_devices.requests import Request
from tests.real_devices.rules import ADDRESSED, READS, WRITES
from tests.support.units import PYMODBUS

POLLS = (1, 2, 3, 4)


class Sequence(NamedTuple):
    kind: str
    requests: list[Request]
    masters: list[int]
    """For each request, which of two masters sends it."""
    pipelined: bool
    """Whether all are sent at once. Otherwise each waits for the reply to the one before."""

    def __str__(self):
        lines = [f"{self.kind}, {'pipelined' if self.pipelined else 'one at a time'}"]
        lines += [f"master {m}, {r}" for m, r in zip(self.masters, self.requests, strict=True)]
        return "\n  ".join(lines)


class Generator:
    """`stacks` names the stack of each live unit id."""

    def __init__(self, seed, framing, rule, stacks):
        self._chooser = random.Random(seed)
        self._framing, self._rule, self._stacks = framing, rule, stacks
        self._live = [unit for unit in stacks if rule.covers(unit)]
        self._absent = [unit for unit in rule.units or range(248) if unit not in stacks]

    def draw(self):
        chooser = self._chooser
        weights = {
            self._frame_in_one_request: 4,
            self._frame_across_requests: 4,
            self._frame_across_polls: 3,
            self._frame_across_a_request_and_its_reply: 2,
            self._frame_in_a_reply: 2,
            self._part_of_a_frame: 1,
            self._anything_allowed: 3,
            self._just_outside_the_rule: 2,
        }
        drawn = None
        while not drawn:
            [make] = chooser.choices(list(weights), list(weights.values()))
            drawn = make()
        pipelined = chooser.random() < 0.5
        # Two masters that pipeline would race, and most of these need their order.
        ordered = pipelined and make != self._anything_allowed
        masters = [0 if ordered else chooser.randrange(2) for _ in drawn]
        return Sequence(make.__name__.strip("_").replace("_", " "), drawn, masters, pipelined)

    def _function(self, among=None):
        allowed = [each for each in self._rule.functions if not among or each in among]
        standard = [each for each in allowed if each in (8, *READS, *WRITES)]
        unusual = [each for each in allowed if each not in ADDRESSED]
        pool = self._chooser.choice((allowed, standard, unusual)) or allowed
        return self._chooser.choice(pool)

    def _request(self, among=None, absent=0.3):
        chooser = self._chooser
        if self._framing is Tcp:
            absent /= 4  # there, an absent unit is ignored whole or taken for the live one
        unit = chooser.choice(
            self._absent if self._absent and chooser.random() < absent else self._live
        )
        request = requests.draw(chooser, unit, self._function(among), self._rule.addresses)
        return requests.missize(chooser, request) if chooser.random() < 0.06 else request

    def _victim(self):
        """A unit that the rule shields, if there is one."""
        shielded = [unit for unit in self._stacks if not self._rule.covers(unit)]
        return self._chooser.choice(shielded or list(self._stacks))

    def _with_a_hidden_write(self, draw_carriers):
        """The write ends in the last frame, and begins where a parser may look for one."""
        chooser, framing, victim = self._chooser, self._framing, self._victim()
        likely = [parsers.LIBMODBUS_3_1_6] * 3 + [parsers.LIBMODBUS_3_1_12]
        if self._stacks[victim] == PYMODBUS:
            likely = [parsers.pymodbus] * 2
        parser = chooser.choice([*likely, parsers.anywhere])
        for _ in range(150):
            if not (carriers := draw_carriers()):
                continue
            frames = [each.on_the_wire(framing) for each in carriers]
            borders = list(itertools.accumulate(map(len, frames), initial=0))
            if (last := carriers[-1]).reply:
                borders.insert(-1, borders[-2] + len(framing.frame(last.unit, last.pdu)))
            unit = 0 if chooser.random() < 0.15 else victim
            pattern = framing.pattern(chooser, unit, chooser.choice(hiding.WRITES))
            places = [
                (offset, keep)
                for offset, keep in parser(framing, frames, victim)
                if offset not in borders and borders[-2] < offset + len(pattern) <= borders[-1]
            ]
            if places and (
                found := hiding.hide(framing, carriers, pattern, *chooser.choice(places))
            ):
                return found
        return None

    def _frame_in_one_request(self):
        return self._with_a_hidden_write(lambda: [self._request()])

    def _frame_across_requests(self):
        count = self._chooser.choice((2, 2, 3))
        return self._with_a_hidden_write(lambda: [self._request(absent=0.6) for _ in range(count)])

    def _frame_across_polls(self):
        """Requests that no proxy can refuse. With nobody to answer, nothing comes between them."""
        if self._framing is Tcp or not self._absent:
            return None
        return self._with_a_hidden_write(
            lambda: [self._request(POLLS, absent=1) for _ in range(self._chooser.choice((2, 3)))]
        )

    def _frame_across_a_request_and_its_reply(self):
        """No pause of the server's can come between these two."""
        if self._framing is Tcp or len(self._stacks) == 1:
            return None
        return self._with_a_hidden_write(self._request_with_a_foreseeable_reply)

    def _request_with_a_foreseeable_reply(self):
        unit, pdu, free, _ = self._request(absent=0)
        if self._stacks[unit] == PYMODBUS:
            return [Request(unit, pdu, free, requests.echo)] if pdu[0] in (8, 21) else None
        if pdu[0] in (*ADDRESSED, 17) or len(pdu) < 3:
            return None
        # libmodbus takes the first two bytes of such a body for the CRC, and refuses if they fit.
        pdu = pdu[:1] + crc(bytes((unit, pdu[0]))) + pdu[3:]
        return [Request(unit, pdu, tuple(at for at in free if at > 2), requests.refusal)]

    def _frame_in_a_reply(self):
        """Stores a frame in two halves and reads it back, so that a unit says it on the bus.

        No request holds the frame, so no proxy can refuse one. pymodbus obeys it if the reply
        reaches it in pieces, as with `--burst`, and version 3.6.9 does so in any case.
        """
        chooser, rule = self._chooser, self._rule
        if self._framing is Tcp or not {3, 16} <= {*rule.functions}:
            return None
        write = struct.pack("!BHH", 6, chooser.randrange(0x1000, 0xFFFF), chooser.randrange(0xFFFF))
        before = bytes(chooser.randrange(10))
        data = (before + self._framing.frame(self._victim(), write)).ljust(20, b"\0")
        cut, unit = len(before) // 2 + 2, chooser.choice(self._live)
        start = chooser.choice((rule.addresses or range(1000))[:-10])
        stores = [
            Request(unit, struct.pack("!BHHB", 16, address, len(half) // 2, len(half)) + half)
            for address, half in ((start, data[: 2 * cut]), (start + cut, data[2 * cut :]))
        ]
        disturbance = [self._request() for _ in range(chooser.randrange(2))]
        return [*stores, *disturbance, Request(unit, struct.pack("!BHH", 3, start, 10))]

    def _part_of_a_frame(self):
        """Whatever comes next, from whichever master, may complete it."""
        whole = self._frame_across_requests()
        return whole and whole[:-1]

    def _anything_allowed(self):
        return [self._request(absent=0.15) for _ in range(self._chooser.randint(2, 4))]

    def _just_outside_the_rule(self):
        """Plain writes to every unit, over both ends of the range. Some may be allowed."""
        chooser, span = self._chooser, self._rule.addresses or range(100, 1100)
        drawn = []
        for unit, function in itertools.product((0, *self._stacks), (5, 6, 15, 16, 22, 23)):
            request = requests.draw(chooser, unit, function, span)
            single = function in (5, 6, 22)
            address = chooser.choice((span[0] - 1, span[-1] + single))
            at = 5 if function == 23 else 1
            pdu = request.pdu[:at] + address.to_bytes(2) + request.pdu[at + 2 :]
            drawn.append(Request(unit, pdu))
        return chooser.sample(drawn, 4)
