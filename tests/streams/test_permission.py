"""Who gets a stream, and when it is taken away."""

import pytest

from keyserver.fleet import enrollment, policy
from modware.protocol import limits
from modware.protocol.control import StreamOpen, StreamOpened, StreamState, WatchStream
from tests.support.master import failure, read, registers
from tests.support.peer import RawPeer
from tests.support.streams import RawDevice, StreamRig, read_to_end
from tests.support.tools import until


@pytest.fixture
def rig(local):
    return StreamRig(local)


@pytest.mark.parametrize("dry_run", [False, True])
def test_no_modbus_rule_and_no_rule_for_another_stream_grants_a_stream(local, rig, dry_run):
    local.enroll_pair("all")
    local.allow(access="all", devices=["rtu"])
    local.allow(access=None, streams=["other"])
    rig.start(allow=False, server={"dry_run": dry_run})
    assert rig.is_refused() and not rig.device.was_called()
    local.logged("run: keyserver allow hmi plc1 --stream rtu")
    [entry] = until(lambda: local.audit(event="stream"))
    assert (entry["outcome"], entry["reason"], entry["stream"]) == ("refused", "no_rule", "rtu")


def test_a_stream_rule_grants_no_modbus(local, rig, device):
    local.enroll_pair(None)
    rig.start(device)
    assert local.master().ask(read()) == failure(read(), 1)
    assert "or a stream" in until(lambda: local.status(rig.client)["devices"][0]["error"])


def test_a_client_names_a_stream_and_never_an_address(local, rig):
    rig.start()
    local.allow(access=None, streams=["missing"])
    until(lambda: local.lines("names the stream missing, which this server lacks"))
    with RawPeer(local.ports["plc1"]) as peer:
        peer.handshake()
        for name, code in (("127.0.0.1", "no_rule"), ("missing", "unknown_stream")):
            peer.tell(StreamOpen(1, name))
            assert peer.hear().code == code
        assert not rig.device.was_called()
        peer.tell(StreamOpen(1, "rtu", origin="\x1b[2J\n"))
        assert peer.hear() == StreamOpened(1, rig.device.port)


def test_a_client_cannot_tell_a_stream_that_is_not_its_own_from_one_that_does_not_exist(local, rig):
    rig.start(allow=False)
    with RawPeer(local.ports["plc1"]) as peer:
        peer.handshake()
        for name in ("rtu", "nothing"):
            peer.tell(WatchStream(name))
            state = peer.hear()
            assert isinstance(state, StreamState) and state.error.startswith("no rule allows")


def test_the_server_limits_a_client_over_all_its_sessions(local, rig):
    rig.start().open()
    with RawPeer(local.ports["plc1"]) as peer:
        peer.handshake()
        for number in range(1, limits.MAX_STREAM_CONNECTIONS):
            peer.tell(StreamOpen(number, "rtu"))
            assert isinstance(peer.hear(), StreamOpened)
        peer.tell(StreamOpen(1000, "rtu"))
        assert peer.hear().code == "too_many_streams"
    until(lambda: local.status(rig.server)["streams"][0]["connections"] == 1)
    rig.connect()
    until(lambda: local.status(rig.server)["streams"][0]["connections"] == 2)


def test_denying_the_stream_resets_it_and_leaves_modbus_alone(local, rig, device):
    ends, polls = rig.start(device).open(), local.master()
    with local.change() as change:
        [rule] = (i for i, r in policy.stored(change, "hmi", "plc1").items() if r.streams)
        policy.deny(change, "hmi", "plc1", rule)
    assert [read_to_end(end) for end in ends] == [(b"", "reset")] * 2
    assert rig.is_refused() and polls.ask(read()) == registers(0)
    assert len(local.lines("session opened")) == 2
    closed = until(lambda: local.audit(event="stream")[1:])[0]
    assert (closed["outcome"], closed["reason"], closed["bytes_to_device"]) == (
        "reset",
        "no_rule",
        1,
    )


@pytest.mark.parametrize("name", ["hmi", "plc1"])
def test_revoking_either_proxy_resets_the_stream(local, rig, name):
    ends = rig.start().open()
    with local.change() as change:
        enrollment.revoke(change, name)
    assert [read_to_end(end) for end in ends] == [(b"", "reset")] * 2
    assert rig.is_refused()


def test_a_timed_rule_ends_its_stream_while_the_keyserver_is_away(local, rig):
    rig.start(allow=False)
    local.allow(access=None, streams=["rtu"], seconds=3)
    until(lambda: local.status(rig.server)["timed_rules"])
    ends = rig.open()
    local.stop(rig.keyserver)
    assert [read_to_end(end) for end in ends] == [(b"", "reset")] * 2
    assert rig.is_refused() and local.status(rig.server)["timed_rules"] == []


def test_no_stream_opens_while_a_required_audit_log_is_failing(local, rig):
    local.enroll_pair(None)
    (local.path / "plc1" / "audit").write_text("in the way")
    rig.start(server={"audit": {"required": True}})
    until(lambda: rig.server.audit.problem)
    assert rig.is_refused() and not rig.device.was_called()
    assert local.count(rig.client, "audit_failing") == 1


def test_a_master_that_allow_from_does_not_list_is_reset(local, rig):
    rig.start(allow_from=["192.0.2.0/24"])
    assert rig.is_refused() and not rig.device.was_called()
    assert local.count(rig.client, "master_not_allowed") == 1


def test_a_reload_ends_only_the_connections_that_it_concerns(local, rig, device):
    ends = rig.start(device).open()
    local.reload(
        rig.server, local.server_config({"url": device.url, "timeout": 2}, stream=rig.at_server())
    )
    local.reload(
        rig.client, local.client_config([], stream=rig.at_client(allow_from=["127.0.0.1"]))
    )
    ends[0].sendall(b"on")
    assert ends[1].recv(2) == b"on"

    local.reload(
        rig.client, local.client_config([], stream=rig.at_client(allow_from=["192.0.2.1"]))
    )
    assert [read_to_end(end) for end in ends] == [(b"", "reset")] * 2
    local.reload(rig.client, local.client_config([], stream=rig.at_client()))
    ends = rig.open()
    rig.device = local.cleanup.enter_context(RawDevice())
    local.reload(rig.server, local.server_config(device.url, stream=rig.at_server()))
    assert [read_to_end(end) for end in ends] == [(b"", "reset")] * 2

    ends = rig.open()
    local.reload(rig.client, local.client_config({"listen": f"127.0.0.1:{rig.port}"}))
    assert [read_to_end(end) for end in ends] == [(b"", "reset")] * 2
    assert local.master("rtu").ask(read()) == registers(0)
