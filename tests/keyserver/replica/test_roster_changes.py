"""The KeyServer and a proxy, when the proxy does not hold the roster that the KeyServer thinks."""

from msgspec.structs import replace

from modware.protocol import limits
from modware.protocol.control import Roster, RosterHeld
from tests.support.peer import RawPeer
from tests.support.tools import until


def test_a_change_that_does_not_fit_is_not_applied_and_the_whole_roster_follows(
    local, admin, device
):
    local.enroll_pair(heartbeat=600.0)
    local.enroll("other", "client")
    local.start_all(device.url)
    admin.wait_until_confirmed("plc1")
    identity = local.server.link.identity
    held = identity.roster
    local.call(setattr, identity, "roster", replace(held, clients={"ghost": held.clients["hmi"]}))
    local.allow("other")
    until(lambda: "other" in identity.roster.clients)
    assert sorted(identity.roster.clients) == ["hmi", "other"]
    admin.wait_until_confirmed("plc1")


def test_a_proxy_can_ask_for_its_whole_roster_only_so_often(local):
    local.enroll_pair()
    keyserver = local.start_keyserver()
    with RawPeer(local.ports["keyserver"]) as proxy:
        proxy.handshake(peer="keyserver")
        for _ in range(1 + limits.WHOLE_ROSTERS):
            assert isinstance(proxy.hear(), Roster)
            proxy.tell(RosterHeld())
        until(lambda: local.count(keyserver, "too_many_rosters"))
