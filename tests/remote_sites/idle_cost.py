"""What an idle site costs in IP bytes: measured for a heartbeat and a rekey, summed for a month."""

from typing import NamedTuple

from modware.protocol import limits
from modware.protocol.frames import Kind
from tests.remote_sites.plant import eventually

MONTH = 30 * 86400
KEY_AGE = 2
"""For the plant's `key_age`."""
_HEARTBEAT = 2.5  # above both links' defaults, which are the least that takes effect
LINKS = {"keyserver": False, "plc1": True}  # whether its initiator sends outward


class Cost(NamedTuple):
    """Of one link, both directions together."""

    heartbeat: float
    rekey: float

    def month(self, heartbeat):
        return MONTH * (self.heartbeat / heartbeat + self.rekey / limits.SESSION_AGE)


def _bytes_for_each(plant, kind, count):
    """By link: all that passes from one frame of this kind to the next, averaged over `count`."""
    since = plant.packets.select()[-1].time

    def times(name):
        packets = plant.packets.select(plant.ports[name], LINKS[name], since)
        # The first is left out, since it may still overlap with what went before.
        return [each.time for each in packets if each.payload[3:4] == bytes([kind])][1:]

    eventually(lambda: all(len(times(name)) > count for name in LINKS), 90, f"{count} {kind.name}")
    spans = {name: times(name) for name in LINKS}
    return {
        name: plant.packets.ip_bytes(plant.ports[name], since=at[0], before=at[count]) / count
        for name, at in spans.items()
    }


def _set_heartbeat(plant, seconds):
    plant.administer("set", "plc1", "--heartbeat", seconds)
    eventually(
        lambda: [peer["heartbeat"] for peer in plant.server.status()["peers"]] == [seconds],
        60,
        "the new heartbeat in force",
    )


def measure(plant, count):
    """The Cost of each link of a running, idle plant, by the name at its listening end."""
    # Heartbeats ten minutes apart were seen to cost one packet more than those seconds apart.
    plant.wan.acknowledge_at_once()
    _set_heartbeat(plant, _HEARTBEAT)
    heartbeats = _bytes_for_each(plant, Kind.HEARTBEAT, count)
    _set_heartbeat(plant, 600)
    plant.server.rekey_often()
    plant.client.rekey_often()
    rekeys = _bytes_for_each(plant, Kind.REKEY_HELLO, count)
    return {name: Cost(heartbeats[name], rekeys[name]) for name in LINKS}
