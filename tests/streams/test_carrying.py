"""Bytes arrive whole, once and in order, or the connection is reset."""

import asyncio
import signal
import socket

import pytest
import uvloop

from keyserver.fleet import enrollment
from modware.protocol import limits
from modware.protocol.frames import Kind
from modware.transport import sockets
from tests.support.ends import flipped
from tests.support.local import LocalPlant
from tests.support.master import read, receive_exactly, registers
from tests.support.middlebox import Middlebox
from tests.support.streams import (
    StreamRig,
    abort,
    fill,
    in_background,
    noise,
    read_to_end,
    send_and_end,
)
from tests.support.tools import until

FIN_WAIT2 = 5


@pytest.fixture(params=[uvloop.new_event_loop, asyncio.new_event_loop], ids=["uvloop", "asyncio"])
def rig(request, tmp_path):
    with LocalPlant(tmp_path, request.param) as local:
        yield StreamRig(local)


def through_middlebox(site):
    link = site.cleanup.enter_context(Middlebox(site.ports["plc1"]))
    site.enroll_pair("write", port=link.port)
    return link


def test_megabytes_pass_both_ways_at_once_and_end_cleanly(rig):
    master, device = rig.start().open()
    up, down = noise(3_000_000, 1), noise(2_000_000, 2)
    in_background(send_and_end, master, up)
    in_background(send_and_end, device, down)
    at_master = in_background(read_to_end, master)
    assert read_to_end(device) == (up, "clean")
    assert at_master() == (down, "clean")
    opened, closed = until(lambda: (found := rig.site.audit(event="stream"))[1:] and found)
    assert (opened["outcome"], opened["to"]) == ("opened", rig.device.url)
    assert opened["master"] == "{}:{}".format(*master.getsockname())
    assert (closed["outcome"], closed["client"], closed["stream"]) == ("closed", "hmi", "rtu")
    assert (closed["bytes_to_device"], closed["bytes_from_device"]) == (len(up) + 1, len(down))
    assert (closed["session"], closed["id"]) == (opened["session"], opened["id"])


def test_either_side_may_speak_first_and_close_its_half(rig):
    master, device = rig.start().connect(), rig.device.accept()
    send_and_end(device, b"banner")
    assert read_to_end(master) == (b"banner", "clean")
    send_and_end(master, b"still heard")
    assert read_to_end(device) == (b"still heard", "clean")

    master = rig.connect()
    send_and_end(master, b"before the device was reached")
    device = rig.device.accept()
    assert read_to_end(device) == (b"before the device was reached", "clean")
    send_and_end(device, b"answer")
    assert read_to_end(master) == (b"answer", "clean")


def test_a_reset_at_one_end_is_a_reset_at_the_other_even_right_behind_data(rig):
    rig.start()
    for side in (0, 1) * 10:
        ends = rig.open()

        def last_words(sock=ends[side]):
            sock.sendall(b"half a comm")
            abort(sock)

        rig.site.call(last_words)  # on the proxies' thread, so that they see both at once
        assert read_to_end(ends[1 - side])[1] == "reset"


def test_a_master_that_vanishes_after_closing_its_half_frees_the_device(rig):
    master, device = rig.start().open()
    master.shutdown(socket.SHUT_WR)
    assert read_to_end(device) == (b"", "clean")
    abort(master)
    until(lambda: rig.site.status(rig.server)["streams"][0]["connections"] == 0)
    with pytest.raises(OSError):
        until(lambda: not device.send(b"x"))


@pytest.mark.parametrize("size", [20_000, 100_000], ids=["all read", "reading paused"])
def test_a_slow_transfer_outlives_the_socket_that_sent_it(rig, size):
    link = through_middlebox(rig.site)
    master, device = rig.start().open()
    [at_server] = rig.server._streams["rtu"].stats.sockets
    link.flowing.clear()
    send_and_end(device, noise(size))
    until(lambda: device.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)[0] == FIN_WAIT2)
    abort(device)  # as its kernel answers our keepalive a minute after close()
    until(lambda: at_server.stream.socket_gone)
    link.flowing.set()
    assert read_to_end(master) == (noise(size), "clean")


def test_a_stream_ends_cleanly_while_its_reader_is_behind(rig):
    master, device = rig.start().open()
    [stream] = rig.client.pool.opener("plc1").streams.streams.values()
    rig.site.call(sockets.small_send_buffer, stream.socket.transport)
    send_and_end(master, b"")
    in_background(send_and_end, device, noise(250_000))
    until(lambda: stream.peer_ended)
    assert not stream.is_drained
    assert read_to_end(master) == (noise(250_000), "clean")


@pytest.mark.parametrize("stalled", ["device", "master"])
def test_a_stalled_reader_costs_bounded_memory_and_holds_up_nothing_else(rig, device, stalled):
    writer, reader = rig.start(device).open()[:: 1 if stalled == "device" else -1]
    sent = fill(writer)
    assert len(sent) < 32 * 2**20  # all but the proxies' share is in the kernel's buffers
    ends = [
        *rig.server._streams["rtu"].stats.sockets,
        *rig.client.pool.opener("plc1").streams.streams.values(),
    ]
    at_server, at_client = ends[0], ends[1].socket
    for end in (at_server, at_client):
        assert end.transport.get_write_buffer_size() <= limits.STREAM_CREDIT
        assert len(end.stream.held) <= limits.STREAM_READ_AHEAD + 2**18  # and one read
    assert rig.site.master().ask(read(0)) == registers(0)
    rig.open()
    writer.shutdown(socket.SHUT_WR)
    assert read_to_end(reader) == (sent, "clean")


def test_many_connections_keep_their_own_bytes_up_to_the_limit(local):
    rig = StreamRig(local).start()
    pairs = [rig.open() for _ in range(limits.MAX_STREAM_CONNECTIONS)]
    assert rig.is_refused()
    assert local.count(rig.client, "too_many_streams") == 1
    for number, (master, _) in enumerate(pairs):
        in_background(send_and_end, master, noise(50_000, number))
    for number, (_, device) in enumerate(pairs):
        assert read_to_end(device) == (noise(50_000, number), "clean")
        device.close()
    until(lambda: local.status(rig.client)["streams"][0]["connections"] == 0)
    rig.open()


@pytest.mark.parametrize("fault", ["cut", "altered", "dropped", "repeated"])
def test_a_fault_on_the_link_resets_both_ends_and_nothing_is_sent_again(local, fault):
    link = through_middlebox(local)
    rig = StreamRig(local).start()
    master, device = rig.open()

    def meddle(frame):
        if frame[3] != Kind.STREAM_DATA:
            return frame
        link.outward = lambda frame: frame
        if fault == "cut":
            raise OSError
        return {"altered": flipped(frame, 30), "dropped": b"", "repeated": frame * 2}[fault]

    link.outward = meddle
    master.sendall(b"open the breaker")
    assert read_to_end(device) == (b"open the breaker" * (fault == "repeated"), "reset")
    assert read_to_end(master) == (b"", "reset")
    master, device = rig.open()  # which shows that its first byte is the new master's
    assert not rig.device.was_called()


def test_an_end_that_is_kept_from_the_peer_is_not_taken_for_a_clean_one(local):
    link = through_middlebox(local)
    master, device = StreamRig(local).start().open()
    link.flowing.clear()
    send_and_end(master, b"the last block")
    link.drop_connections()
    link.outward = lambda _: b""
    link.flowing.set()
    assert read_to_end(device) == (b"", "reset")


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_the_end_of_either_proxy_resets_both_ends(plant, how):
    rig = StreamRig(plant).start()
    for victim in (rig.server, rig.client):
        ends = rig.open()
        victim.signal(how)
        assert [read_to_end(end) for end in ends] == [(b"", "reset")] * 2
        victim.popen.wait()
        if victim is rig.server:
            victim.start().ready()
            plant.wait_for_session(rig.client)


def test_a_request_of_one_segment_reaches_the_device_in_one_piece(local):
    master, device = StreamRig(local).start().open()
    master.sendall(noise(1022))
    assert device.recv(4096) == noise(1022)


@pytest.mark.parametrize("towards", ["device", "master"])
def test_with_max_delay_bytes_that_were_held_up_are_not_delivered(local, towards):
    link = through_middlebox(local)
    rig = StreamRig(local).start(max_delay=0.5)
    writer, reader = rig.open()[:: 1 if towards == "device" else -1]
    writer.sendall(b"in time")
    assert receive_exactly(reader, 7) == b"in time"
    link.flowing.clear()
    writer.sendall(b"too late")
    local.run(asyncio.sleep(0.6))
    link.flowing.set()
    assert read_to_end(reader) == read_to_end(writer) == (b"", "reset")
    assert until(lambda: local.audit(event="stream")[1:])[0]["reason"] == "stream_late"
    assert local.count(rig.client, "stream_late") == 1


def test_with_max_delay_a_device_that_stops_reading_gets_no_old_bytes_later(local):
    master, device = StreamRig(local).start(max_delay=0.5).open()
    assert isinstance(in_background(master.sendall, bytes(64 * 2**20))(), ConnectionError)
    assert read_to_end(device)[1] == "reset"


def test_a_stream_survives_rekeys_and_the_rotation_of_both_keys(local, device):
    rig = StreamRig(local).start(device, client={"rekey_after_requests": 1})
    near, far = rig.open()
    polls, old = local.master(), set(local.data_dir.fleet().keys)
    with local.change() as change:
        for name in ("hmi", "plc1"):
            enrollment.ask_to_rotate(change, name)

    def carries_on():
        block = noise(100_000, local.count(rig.client, "rekey"))
        in_background(near.sendall, block)
        assert polls.ask(read(0)) == registers(0)
        assert receive_exactly(far, len(block)) == block
        fleet = local.data_dir.fleet()
        return not old & {k.fingerprint for n in ("hmi", "plc1") for k in fleet.live_keys(n)}

    until(carries_on, 90)
    assert carries_on() and local.count(rig.client, "rekey") > 2


def test_a_stream_works_over_a_server_that_dials_out(local):
    local.enroll("hmi", "client", port=local.ports["calls"])
    local.enroll("plc1", "server", dial_out=True, heartbeat=600.0)
    rig = StreamRig(local).start(client={"accept": f"127.0.0.1:{local.ports['calls']}"})
    master, device = rig.open()
    assert all(peer.connection.dialled for peer in rig.server.peers)
    in_background(send_and_end, device, noise(1_000_000))
    assert read_to_end(master) == (noise(1_000_000), "clean")
