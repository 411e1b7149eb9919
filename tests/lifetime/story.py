"""Draws what happens to a fleet, as lines of text that `actions.py` carries out.

A story depends only on its seed. A step that makes no sense when its turn comes does nothing, so
any part of a story is a story too, and a failing one can be shrunk.
"""

import random

from tests.support.simulation.fleet import KEYSERVER

SERVERS = ("plc1", "plc2")
CLIENTS = ("hmi", "scada")
THIEVES = ("thief1", "thief2")
PROXIES = SERVERS + CLIENTS
PAIRS = tuple((client, server) for client in CLIENTS for server in SERVERS)

_MOST_EVENTS = 4  # between two spans of days
_SPANS = (1, 3, 8, 30, 90, 200, 366)  # days
_CLOCK_ERRORS = (-4000, -400, -8, -0.01, 0.01, 8, 8, 400, 4000)  # days
_HURRIED = 0.3  # of the steps are followed by the next while their effects are still under way


def story(seed, years=10):
    return _Teller(random.Random(seed)).tell(years)


class _Teller:
    def __init__(self, chance):
        self._chance, self._pick = chance, chance.choice
        self._steps, self._backups, self._images = [], [], []
        self._undo = []  # steps that would end a partition, an outage or a wrong clock
        usual = {
            self._partition: 5, self._outage: 2, self._restart: 2, self._clock_jump: 2,
            self._rotation: 4, self._forced_rotation: 1, self._rule_change: 2, self._revocation: 2,
            self._replacement: 1, self._new_mac: 1, self._backup: 1, self._restore: 3,
            self._image: 2, self._put_back: 2, self._quiet_minutes: 2,
        }  # fmt: skip
        # Each story has much of some kinds and little of others. An even mix would seldom leave
        # any one state alone for long.
        self._weights = {event: each * self._pick((0.2, 1, 1, 2)) for event, each in usual.items()}

    def tell(self, years):
        days = 0
        while days < 366 * years:
            span = self._pick(_SPANS)
            days += span
            self._add(f"days {span}", waits=(3,))  # as long as a rotation takes
            for _ in range(self._chance.randint(0, _MOST_EVENTS)):
                self._next_event()()
                if self._chance.random() < 0.2 * len(self._undo):
                    self._add(self._undo.pop(self._chance.randrange(len(self._undo))))
            if self._chance.random() < 0.8:  # a fleet that lies broken tests nothing
                self._add("mend", waits=(0.6,))
        return [*self._steps, *self._undo, "mend", "wait 5", "check"]

    def _next_event(self):
        weights = dict(self._weights)
        # What a box misses while it is away from the KeyServer matters most.
        if any(step.startswith("heal") and KEYSERVER in step for step in self._undo):
            for event in (self._rotation, self._revocation, self._restore):
                weights[event] *= 2
        return self._chance.choices(list(weights), list(weights.values()))[0]

    def _add(self, step, waits=(0.1, 0.6, 1.5, 3)):
        self._steps.append(step)
        if self._chance.random() < _HURRIED:
            self._steps.append(f"wait {10 ** self._chance.uniform(-2.5, 0):.3f}")
        else:
            self._steps += [f"wait {self._pick(waits)}", "check"]

    def _for_a_while(self, step, undo):
        self._add(step)
        if undo not in self._undo:
            self._undo.append(undo)

    def _partition(self):
        ends = (self._pick(PROXIES), KEYSERVER)
        link = " ".join(ends if self._chance.random() < 0.75 else self._pick(PAIRS))
        self._for_a_while(f"cut {link}", f"heal {link}")

    def _going_down(self):
        name = self._pick((*PROXIES, KEYSERVER, KEYSERVER))
        return f"{self._pick(('stop', 'kill', 'unplug'))} {name}", f"start {name}"

    def _outage(self):
        self._for_a_while(*self._going_down())

    def _restart(self):
        down, up = self._going_down()
        self._steps.append(down)
        self._add(up)

    def _clock_jump(self):
        name = KEYSERVER if self._chance.random() < 0.8 else self._pick(PROXIES)
        wrong, right = f"clock {name} {self._pick(_CLOCK_ERRORS)}", f"clock {name} 0"
        if self._chance.random() < 0.5:
            self._for_a_while(wrong, right)
        else:
            self._add(wrong)
            self._add(right)

    def _rotation(self):
        self._add(f"rotate {self._pick((*PROXIES, *PROXIES, KEYSERVER))}")

    def _forced_rotation(self):
        self._add(f"force {self._pick(PROXIES)}")

    def _rule_change(self):
        pair = " ".join(self._pick(PAIRS))
        self._for_a_while(f"deny {pair}", f"allow {pair}")

    def _revocation(self):
        name = self._pick((*CLIENTS, *PROXIES))
        if name in CLIENTS:
            self._add(f"steal {name} {self._pick(THIEVES)}")
        else:
            self._add(f"revoke {name}")

    def _replacement(self):
        self._add(f"replace {self._pick(PROXIES)}")

    def _new_mac(self):
        server = self._pick(SERVERS)
        self._for_a_while(f"new-mac {server}", f"enroll-mac {server}")

    def _backup(self):
        if self._chance.random() < 0.5:  # or few backups would catch a rotation half-way
            self._rotation()
        self._backups.append(f"b{len(self._backups)}")
        self._add(f"backup {self._backups[-1]}")

    def _recent(self, labels):
        return labels[-1 - min(int(self._chance.expovariate(0.8)), len(labels) - 1)]

    def _restore(self):
        if self._backups and self._chance.random() < 0.35:
            label = self._recent(self._backups)
        else:  # the manual says to back up daily
            self._backup()
            label = self._backups[-1]
        self._add(f"restore {label} {self._pick(('in-place', 'elsewhere', 'elsewhere'))}")

    def _image(self):
        self._images.append(f"i{len(self._images)}")
        self._add(f"image {self._pick((*SERVERS, *PROXIES))} {self._images[-1]}")

    def _put_back(self):
        if self._images:
            self._add(f"put-back {self._recent(self._images)}")
        else:
            self._image()

    def _quiet_minutes(self):
        self._add(f"minutes {self._pick((1, 1, 2))}")
