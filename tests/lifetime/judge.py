"""Holds a fleet to its three promises, by writing through every client and reading `list`."""

import re
from collections import Counter
from typing import NamedTuple

from tests.lifetime import evidence
from tests.lifetime.story import PAIRS, PROXIES, SERVERS

STOPPED = "an allowed pair does not work"
INTERRUPTED = "a request failed although nothing happened to its pair"
LET_IN = "a revoked or denied client reaches a device"
FALSELY_CONFIRMED = "a confirmation is false"
CRASHED = "an unexpected exception"

# 31 s in all. A dead session takes 8 s to notice, a dial 3 s to fail, and the next is 3 s later.
_WAITS = (1, 4, 8, 18)
# Only for a box that the KeyServer may have refused, which waits up to ten minutes to ask again.
_LONG_WAITS = (1, 3, 7)  # minutes


class Violation(NamedTuple):
    kind: str
    who: tuple

    def __str__(self):
        return f"{self.kind}: {', '.join(self.who)}"


class Judge:
    def __init__(self, fleet, promises):
        self._fleet, self._promises = fleet, promises
        self.found = []
        self.tally = Counter()
        """What was really put to the test."""
        self._lasting = set()  # reported, and so not waited for again while they last

    def check(self):
        """A violation that takes the fleet some seconds to put right is none."""
        suspected = self._look()
        for seconds in _WAITS:
            if suspected <= self._lasting:
                break
            self._fleet.run(seconds, slack=min(seconds / 8, 1))
            suspected = self._look()
        for minutes in _LONG_WAITS:
            involved = {name for each in suspected - self._lasting for name in each.who}
            if not involved & self._promises.turned_back:
                break
            self._fleet.idle(minutes=minutes)
            suspected = self._look()
        self.found += sorted(suspected - self._lasting)
        self._lasting = suspected
        crashes = self._fleet.world.crashes
        self.found += [Violation(CRASHED, (crash,)) for crash in crashes]
        crashes.clear()

    def check_output(self, output):
        """What a command calls confirmed must hold from that instant."""
        claim = re.search(r"^Confirmed by (.*)\.$", output, re.MULTILINE)
        names = claim[1].split(", ") if claim else []
        names = [name for name in names if not self._promises.may_still_be_unseen(name)]
        if names:
            self.tally["confirmations printed"] += len(names)
            live = evidence.live_keys(self._fleet)
            false = {name for name in names if not self._has_roster(name, live)}
            intruders = [pair for pair in self._intruders() if pair[1] in names]
            writes = self._fleet.write_all(intruders)
            false |= {server for (_, server), write in writes.items() if write.reached_device}
            for name in sorted(false):
                self._report(Violation(FALSELY_CONFIRMED, (name,)))

    def _report(self, violation):
        if violation not in self._lasting:
            self._lasting.add(violation)
            self.found.append(violation)

    def _has_roster(self, name, live):
        stored = evidence.stored_roster(self._fleet.keys(name), name)
        return stored == self._promises.roster_of(name, live)

    def _intruders(self):
        promises = self._promises
        return [
            (host, server)
            for host in promises.boxes
            for server in SERVERS
            if host not in SERVERS
            and promises.is_shut_out(host, server)
            and promises.can_reach(host, server)
        ]

    def _excused(self, excuse):
        if excuse:
            self.tally[f"excused: {excuse.name}"] += 1
        return bool(excuse)

    def _look(self):
        """Reports what is wrong at any instant, and returns what is wrong only if it lasts."""
        fleet, promises = self._fleet, self._promises
        listed = fleet.listed()
        live = evidence.live_keys(fleet, listed)
        confirmed = {name for name in PROXIES if listed[name]["confirmed"]}
        false = {name for name in confirmed if not self._has_roster(name, live)}
        self.tally["confirmations listed"] += len(confirmed)
        pairs = [pair for pair in PAIRS if promises.is_allowed(pair) and promises.can_reach(*pair)]
        # Before time passes, so that they go with `listed` and `live`.
        excuses = {pair: promises.excuse_for_stopping(pair, live, listed) for pair in pairs}
        in_step = {
            n for n in confirmed - false if listed[n]["online"] and promises.hears_keyserver(n)
        }
        intruders = self._intruders()
        writes = fleet.write_all(pairs + intruders)

        suspected = set()
        for pair in pairs:
            suspected.update(self._judge_pair(pair, writes[pair], excuses[pair], in_step))
        for host, server in intruders:
            suspected.update(self._judge_intruder(host, server, writes[host, server]))
            if writes[host, server].reached_device and server in confirmed:
                false.add(server)
        for name in sorted(false):
            if not self._excused(promises.excuse_for_false_confirmation(name)):
                suspected.add(violation := Violation(FALSELY_CONFIRMED, (name,)))
                if not promises.may_still_be_unseen(name):
                    self._report(violation)
        for name in in_step - false:
            promises.seen_confirming(name, live)
        return suspected

    def _judge_pair(self, pair, write, excuse, in_step):
        promises = self._promises
        if all(write):
            self.tally["writes that worked"] += 1
            if not all(map(promises.hears_keyserver, pair)):
                self.tally["writes that worked without the KeyServer"] += 1
            promises.seen_working(pair, both_confirmed=set(pair) <= in_step)
        elif not self._excused(excuse):
            if pair in promises.steady:
                self.found.append(Violation(INTERRUPTED, pair))
            yield Violation(STOPPED, pair)
        if not all(write):
            promises.steady.discard(pair)

    def _judge_intruder(self, host, server, write):
        promises = self._promises
        if promises.hears_keyserver(server):
            if write.reached_device:
                yield Violation(LET_IN, (host, server))
            elif host not in PROXIES:
                self.tally["thieves refused"] += 1
        elif write.reached_device:
            self.tally["intruders let in by a server without the KeyServer"] += 1
