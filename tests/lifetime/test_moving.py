"""The KeyServer gets a new address."""

from tests.support.simulation.fleet import KEYSERVER, PORT

NEW_PORT = PORT + 1


def test_a_revoked_proxy_keeps_the_address_that_the_keyserver_has_moved_to(fleet):
    new_address = fleet.address(KEYSERVER, NEW_PORT)
    fleet.keyserver("set", KEYSERVER, "--address", new_address)
    fleet.run(1)
    fleet.stop(KEYSERVER)
    fleet.start(KEYSERVER, "--listen", f"0.0.0.0:{NEW_PORT}")
    fleet.run(5)
    assert "Confirmed by hmi" in fleet.keyserver("revoke", "hmi")
    revoked_at = fleet.bytes_between("hmi", KEYSERVER)
    fleet.stop("hmi")
    fleet.days_pass(1)
    fleet.start("hmi")
    fleet.run(1)
    assert fleet.bytes_between("hmi", KEYSERVER) > revoked_at + 1000  # a handshake
    assert fleet.listed()["hmi"]["last_contact_age"] < 60
    assert fleet.address(KEYSERVER) not in str(fleet.status("hmi"))
