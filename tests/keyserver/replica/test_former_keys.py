"""Boxes whose key the KeyServer has retired, or has never heard of."""

import shutil

import pytest

from modware.errors import Refused
from modware.protocol import limits
from modware.protocol.control import Applied, Roster
from modware.protocol.crypto import sha256
from modware.protocol.frames import Kind, frame
from modware.protocol.handshake import encode_refusal
from tests.support.admin import ask_to_rotate, live_keys, newest_key, wait_until_rotated
from tests.support.master import read, registers
from tests.support.middlebox import Middlebox
from tests.support.peer import RawPeer
from tests.support.tools import HOST, until


def rotated(local, admin, device):
    """The key that plc1 has just given up, with a copy of its directory from before in `image`."""
    local.start_all(device.url)
    admin.wait_until_confirmed("hmi", "plc1")
    shutil.copytree(local.path / "plc1", local.path / "image")
    old = newest_key(local.path / "plc1")
    wait_until_rotated(local, ask_to_rotate(local, "plc1"))
    admin.wait_until_confirmed("hmi", "plc1")
    return old


def test_a_second_process_on_the_directory_just_reloads_its_keys(local, admin, device):
    local.start_all(device.url)
    admin.wait_until_confirmed("hmi", "plc1")
    second = local.start_client({"listen": f"{HOST}:{local.ports['second']}"})
    local.wait_for_session(second)
    until(lambda: local.status(second)["keyserver"]["up"])
    local.run(second.pool.stop())  # it misses the whole rotation
    wait_until_rotated(local, ask_to_rotate(local, "hmi"))
    local.call(second.pool.link.start, second.pool.link.lane)
    until(lambda: local.status(second)["keyserver"]["up"])
    assert [own.public.fingerprint for own in second.pool.link.in_force.own_keys()] == live_keys(
        local, "hmi"
    )
    assert not local.lines("is retired") and admin.show("hmi")["problems"] == []


def test_a_copy_with_a_retired_key_is_stopped_and_the_real_box_is_not(local, admin, device):
    rotated(local, admin, device)
    copy = local.start_server(device.url, "image")
    assert "is retired" in until(lambda: local.status(copy)["problems"])[0]
    until(lambda: admin.show("plc1")["problems"])
    assert admin.show("plc1")["confirmed"]
    assert local.master().ask(read()) == registers(0)


def test_an_older_proxy_is_refused_first_and_told_when_it_insists(local, admin, device):
    rotated(local, admin, device)

    def call():
        with RawPeer(local.ports["keyserver"]) as peer:
            return peer.handshake("plc1", "plc1", "keyserver", lane=b"old").hear()

    for _ in range(limits.RETIRED_REFUSALS[0]):
        with pytest.raises(Refused, match="not enrolled"):
            call()
    assert call() == Roster(ended="retired")


def test_a_forged_refusal_never_ends_the_roster(local, admin, device):
    box = local.cleanup.enter_context(Middlebox(local.ports["keyserver"]))
    local.init([f"{HOST}:{box.port}"])
    master = local.start_all(device.url)
    box.back = lambda _: frame(Kind.REFUSAL, encode_refusal("unknown_key", "go away"))
    box.drop_connections()
    until(lambda: local.count(local.server, "unknown_key") > 1)
    assert master.ask(read()) == registers(0) and not local.status(local.server)["problems"]


@pytest.mark.parametrize("own", ["stranger", "hmi"])
def test_a_key_that_is_not_this_names_learns_nothing_and_speaks_for_nobody(local, admin, own):
    local.enroll_pair()
    admin("revoke", "plc1")
    keyserver = local.start_keyserver()
    with RawPeer(local.ports["keyserver"]) as peer:
        peer.handshake("plc1", own, "keyserver", lane=b"x", shows_key=True)
        assert peer.hear() == Roster(ended="unknown")
        peer.tell(Applied(sha256(local.data_dir.fleet().roster("plc1"))))
        with pytest.raises(ConnectionError):
            peer.hear()
    assert not local.status(keyserver)["peers"]
    assert (admin.show("plc1")["confirmed"], admin.show("plc1")["last_contact"]) == (False, None)


@pytest.mark.parametrize("limit", ["JOIN_ATTEMPTS", "UNKNOWN_KEYS"])
def test_unknown_keys_get_only_so_many_signatures(local, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, (2, 0))
    local.enroll_pair()
    local.start_keyserver()

    def call(own):
        with RawPeer(local.ports["keyserver"]) as peer:
            peer.handshake("plc9", own, "keyserver", shows_key=True)

    call("hmi")
    call("plc1")
    with pytest.raises(Refused, match="too many attempts"):
        call("stranger")


def test_a_revoked_key_gets_only_so_many_signatures(local, admin, monkeypatch):
    monkeypatch.setattr(limits, "JOIN_ATTEMPTS", (1, 0))
    local.enroll_pair()
    admin("revoke", "hmi")
    local.start_keyserver()
    with RawPeer(local.ports["keyserver"]) as first, RawPeer(local.ports["keyserver"]) as second:
        first.handshake(peer="keyserver")
        with pytest.raises(Refused, match="too many attempts"):
            second.handshake(peer="keyserver")


def test_a_revoked_key_cannot_rekey_for_more_signatures(local, admin):
    local.enroll_pair()
    admin("revoke", "hmi")
    local.start_keyserver()
    with RawPeer(local.ports["keyserver"]) as peer:
        assert peer.handshake(peer="keyserver").hear() == Roster()
        with pytest.raises(Refused, match="not enrolled"):
            peer.handshake(peer="keyserver")


def test_a_name_in_other_letter_case_is_pointed_out(local, admin):
    local.enroll_pair()
    assert "did you mean hmi?" in admin.fails("allow", "HMI", "plc1")
    status, _, warning = admin._run(["enroll", "PLC1", "--role", "server"], None)
    assert status == 0 and "plc1 exists too" in warning and "keyserver remove PLC1" in warning
