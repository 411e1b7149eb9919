"""What the operator may expect, given what has been done to the fleet.

Every exception to the three promises is in this file, and `Excuse` lists them.
"""

import itertools
from enum import Enum
from typing import NamedTuple

from tests.lifetime import evidence
from tests.lifetime.story import CLIENTS, PAIRS, PROXIES
from tests.support.simulation.fleet import KEYSERVER


class Excuse(Enum):
    NOT_INTRODUCED = (
        "A pair needs the KeyServer once, at both ends, after it is allowed, after a box is "
        "enrolled, after a forced rotation, and after a restore or an image that changes its keys."
    )
    KEY_LOST = (
        "After a restore, or from an old image, a box may hold no key that the KeyServer accepts."
    )
    WRONG_MAC = "A client's first contact with a box is refused until the enrolled MAC is right."
    KEYSERVER_KEY_LOST = (
        "After a restore into a new directory, a box that has pinned a later key of the KeyServer "
        "refuses it, and so is as good as cut off from it."
    )
    IMAGE_UNSEEN = (
        "A confirmation outlives its box until the image that replaced it reaches the KeyServer, "
        "and for good if that image is of another enrollment."
    )


class Box(NamedTuple):
    name: str
    enrollment: int
    """Counts up with every `join`. Rotations and copies keep it."""
    has_met: frozenset = frozenset()
    """The enrollments of the servers that a client has talked to."""


class Snapshot(NamedTuple):
    """The state at the time of a backup or an image."""

    enrolled: dict
    rules: frozenset
    boxes: dict
    introduced: frozenset
    live: dict


class Promises:
    def __init__(self, fleet):
        self._fleet, self._enrollments = fleet, itertools.count()
        self.boxes = {}
        """By host: the proxies and the thieves."""
        self.enrolled = {}
        """The enrollment that each name stands for at the KeyServer, unless it is revoked."""
        self.rules = set()
        self.introduced = set()
        """Pairs that must work without the KeyServer."""
        self.steady = set()
        """Pairs that work, and that nothing has happened to that may fail even one request."""
        self.turned_back = set()
        """Boxes whose own past or the KeyServer's has come back, until the two agree again."""
        self._unseen_images = set()
        self._lost_keyserver_keys = set()

    # What has been done

    def _needs_introduction(self, pairs):
        self.introduced -= set(pairs)
        self.steady -= set(pairs)

    def interrupted(self, *names):
        """A process or a link went down or came up."""
        self.steady -= {pair for pair in PAIRS if set(names) <= set(pair)}

    def joined(self, name):
        self.enrolled[name] = next(self._enrollments)
        self.boxes[name] = Box(name, self.enrolled[name])
        self.turned_back.discard(name)
        self._unseen_images.discard(name)
        self._needs_introduction(_pairs_of(name))

    def revoked(self, name):
        self.enrolled.pop(name, None)
        self._needs_introduction(_pairs_of(name))

    def denied(self, pair):
        self.rules.discard(pair)
        self._needs_introduction([pair])

    def forced(self, name):
        self._needs_introduction(_pairs_of(name))

    def snapshot(self):
        return Snapshot(
            dict(self.enrolled),
            frozenset(self.rules),
            dict(self.boxes),
            frozenset(self.introduced),
            evidence.live_keys(self._fleet),
        )

    def restored(self, backup, live_before, keyserver_keys_before):
        self.enrolled, self.rules = dict(backup.enrolled), set(backup.rules)
        self._lost_keyserver_keys |= keyserver_keys_before
        self._lost_keyserver_keys -= evidence.keyserver_keys(self._fleet)
        self._needs_introduction(set(PAIRS) - self.rules)
        for name in PROXIES:
            before, after = live_before[name], backup.live[name]
            if before != after or self._refuses_keyserver(name):
                self.turned_back.add(name)
                self.interrupted(name)
            # In mid-rotation every server knows a client's older key, but a client may have
            # verified either key of a server.
            if not set(before[-1:] if name in CLIENTS else before) <= set(after):
                self._needs_introduction(_pairs_of(name))

    def image_put_back(self, name, image):
        live = evidence.live_keys(self._fleet)
        self.boxes[name] = image.boxes[name]
        self.turned_back.add(name)
        self._unseen_images.add(name)
        self.interrupted(name)
        self._needs_introduction(
            pair
            for pair in _pairs_of(name)
            if pair not in image.introduced
            or any(live[end] != image.live[end] or len(live[end]) > 1 for end in pair)
        )

    # What has been seen

    def seen_confirming(self, name, live):
        """The box is online, and its confirmation is true."""
        self._unseen_images.discard(name)
        if len(live[name]) == 1 and self._holds_live_key(name, live):
            self.turned_back.discard(name)

    def seen_working(self, pair, *, both_confirmed):
        client, server = (self.boxes[name] for name in pair)
        self.boxes[client.name] = client._replace(has_met=client.has_met | {server.enrollment})
        if both_confirmed:
            self.introduced.add(pair)
        if pair in self.introduced:
            self.steady.add(pair)

    # What follows

    def is_enrolled(self, host):
        box = self.boxes[host]
        return self.enrolled.get(box.name) == box.enrollment

    def is_shut_out(self, host, server):
        return not self.is_enrolled(host) or (self.boxes[host].name, server) not in self.rules

    def is_allowed(self, pair):
        return pair in self.rules and all(map(self.is_enrolled, pair))

    def _holds_live_key(self, name, live):
        return bool(evidence.held_keys(self._fleet.keys(name)) & set(live[name]))

    def _refuses_keyserver(self, name):
        return evidence.pinned_key(self._fleet.keys(name)) in self._lost_keyserver_keys

    def must_enroll_again(self, name, live):
        lost = name in self.turned_back and not self._holds_live_key(name, live)
        return lost or not self.is_enrolled(name) or self._refuses_keyserver(name)

    def can_reach(self, one, other):
        fleet = self._fleet
        return fleet.is_running(one) and fleet.is_running(other) and fleet.reaches(one, other)

    def excuse_for_not_hearing(self, name):
        """Of a box that can reach the KeyServer."""
        return Excuse.KEYSERVER_KEY_LOST if self._refuses_keyserver(name) else None

    def hears_keyserver(self, name):
        return self.can_reach(name, KEYSERVER) and not self.excuse_for_not_hearing(name)

    def excuse_for_stopping(self, pair, live, listed):
        """Of an allowed pair whose boxes can reach each other."""
        client, server = pair
        if any(name in self.turned_back and not self._holds_live_key(name, live) for name in pair):
            return Excuse.KEY_LOST
        if pair in self.introduced:
            return None
        if not all(map(self.hears_keyserver, pair)):
            return Excuse.NOT_INTRODUCED
        first_contact = self.boxes[server].enrollment not in self.boxes[client].has_met
        if first_contact and listed[server]["mac"] not in (None, self._fleet.mac(server)):
            return Excuse.WRONG_MAC
        return None

    def may_still_be_unseen(self, name):
        return name in self._unseen_images

    def excuse_for_false_confirmation(self, name):
        if name in self._unseen_images and not (
            self.hears_keyserver(name) and self.is_enrolled(name)
        ):
            return Excuse.IMAGE_UNSEEN
        return None

    def roster_of(self, name, live):
        """In the form of `evidence.stored_roster`."""
        known = {name}.union(*(pair for pair in self.rules if name in pair))
        return {each: live[each] for each in known if live[each] and live[name]}


def _pairs_of(name):
    return [pair for pair in PAIRS if name in pair]
