"""The emulated link and the NAT do what the scenarios rely on."""

import contextlib
import socket
from time import monotonic

import pytest

from tests.support.emulator import Channel, Nature
from tests.support.master import receive_exactly
from tests.support.tools import until
from tests.support.wan import CENTRE, NEXT_PUBLIC, PUBLIC, SITE, Wan

HEADERS = 28  # of IP and UDP


@contextlib.contextmanager
def datagrams(nature, seed=1):
    """The link, and a socket at the centre and one at the site that send to each other."""
    with Wan(nature, seed) as wan, contextlib.ExitStack() as cleanup:
        ends = []
        for namespace, own, other in ((wan.centre, CENTRE, SITE), (wan.site, SITE, CENTRE)):
            with namespace.inside():
                ends.append(cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM)))
            ends[-1].bind((own, 7))
            ends[-1].connect((other, 7))
            ends[-1].settimeout(20)
        yield wan.link, *ends


def test_a_channel_sends_in_turn_and_drops_what_its_queue_cannot_hold():
    channel, nature = Channel(), Nature(bit_rate=800, queue=250)
    assert [channel.send(100, 10, nature) for _ in range(3)] == [11, 12, None]
    assert channel.send(100, 11, nature) == 13
    channel.hold(20)
    assert channel.send(100, 14, nature) == 21


def test_a_packet_waits_for_a_stall_and_the_delay_and_is_counted_with_its_headers():
    with datagrams(Nature(delay=0.1)) as (link, centre, site):
        over = link.stall(0.2)
        centre.send(bytes(100))
        site.send(site.recv(100)[:10])
        centre.recv(10)
        assert monotonic() >= over + 0.2
        assert link.packets.ip_bytes(outward=True) == 100 + HEADERS
        assert link.packets.ip_bytes(outward=False) == 10 + HEADERS


def test_on_half_duplex_the_two_directions_take_turns():
    with datagrams(Nature(bit_rate=40_000, half_duplex=True)) as (_, *ends):
        began = monotonic()
        for end in ends:
            end.send(bytes(1000 - HEADERS))
        for end in ends:
            end.recv(1000)
        assert monotonic() - began >= 2 * 0.2


def test_a_seed_decides_which_packets_are_lost():
    def arriving(seed):
        with datagrams(Nature(loss=0.3), seed) as (link, centre, site):
            for number in range(100):
                centre.send(bytes([number]))
            until(lambda: len(link.packets.select()) == 100)
            site.send(b"")  # once the relay has taken this, it has dealt with the others
            until(lambda: link.packets.select(outward=False))
            site.settimeout(0.2)
            found = []
            with contextlib.suppress(TimeoutError):
                while True:
                    found += site.recv(1)
            return found

    first = arriving(1)
    assert 55 < len(first) < 85
    assert arriving(1) == first != arriving(2)


def test_payload_that_tcp_sends_again_is_counted_once():
    with Wan(Nature(delay=0.005, loss=0.05)) as wan:
        with wan.site.inside():
            listener = socket.create_server((SITE, 7))
        with listener, wan.centre.inside(), socket.create_connection((SITE, 7)) as near:
            far, _ = listener.accept()
            with far:
                for _ in range(10):
                    near.sendall(bytes(10_000))
                    receive_exactly(far, 10_000)
        packets = wan.link.packets
        assert [p for p in packets.select(outward=True) if p.size > 1000 and not p.payload]
        assert (packets.payload_bytes(7), packets.connections(7)) == (100_000, 1)


def test_the_nat_lets_nobody_in_and_can_lose_a_mapping_or_its_address():
    with Wan(Nature()) as wan, contextlib.ExitStack() as cleanup:
        wan.start_nat()
        with wan.site.inside():
            cleanup.enter_context(socket.create_server((SITE, 7)))
        with wan.centre.inside():
            listener = cleanup.enter_context(socket.create_server((CENTRE, 7)))
            for address in (SITE, PUBLIC):
                with pytest.raises(TimeoutError):
                    socket.create_connection((address, 7), 0.2)
        for fault, public in (
            (wan.forget_mappings, PUBLIC),
            (wan.change_public_address, PUBLIC),
            (wan.forget_mappings, NEXT_PUBLIC),
        ):
            with wan.site.inside():
                inner = cleanup.enter_context(socket.create_connection((CENTRE, 7), 20))
            outer, (seen, _) = listener.accept()
            cleanup.enter_context(outer)
            assert seen == public
            fault()
            for end in (inner, outer):
                end.sendall(b".")
            for end in (inner, outer):
                end.settimeout(0.1)
                with pytest.raises(TimeoutError):
                    end.recv(1)
