"""A bulk transfer on a stream, beside Modbus polls, on real TCP over slow links."""

import itertools
import statistics
import time

import pytest

from tests.remote_sites.plant import remote_plant
from tests.support.emulator import CELLULAR, RADIO, SATELLITE
from tests.support.master import read, registers
from tests.support.streams import StreamRig, in_background, noise, read_to_end

LINKS = {"cellular": (CELLULAR, 1.5), "satellite": (SATELLITE, 5), "radio": (RADIO, 45)}


def poll(master):
    began = time.monotonic()
    assert master.ask(read()) == registers(0)
    return time.monotonic() - began


def test_polls_are_answered_during_a_download_over_cellular(tmp_path):
    test_polls_are_answered_during_a_bulk_transfer(tmp_path, "cellular", "master")


@pytest.mark.parametrize(
    ("link", "towards"),
    [("cellular", "device"), *itertools.product(("satellite", "radio"), ("device", "master"))],
)
def test_polls_are_answered_during_a_bulk_transfer(tmp_path, link, towards):
    nature, timeout = LINKS[link]
    block = noise(int(nature.bit_rate / 8 * (60 if link == "radio" else 15)))
    with remote_plant(tmp_path, nature) as plant:
        plant.enroll_site(*plant.address(), "--patience", "45")
        plant.allow(access=None, streams=["rtu"])
        with plant.wan.site.inside():
            rig = StreamRig(plant)
        plant.start(
            {"timeout": timeout},
            server={"stream": rig.at_server()},
            client={"stream": rig.at_client()},
        )
        master = plant.served(seconds=600)
        quiet = [poll(master) for _ in range(5)]
        writer, reader = rig.open()[:: 1 if towards == "device" else -1]
        began, busy, arrived = time.monotonic(), [], []
        for end in (writer, reader):
            end.settimeout(600)
        in_background(lambda: (writer.sendall(block), writer.shutdown(1)))
        in_background(lambda: arrived.append((read_to_end(reader), time.monotonic() - began)))
        while not arrived:
            busy.append(poll(master))
            time.sleep(0.2)
        [(result, seconds)] = arrived
        assert result == (block, "clean")
        print(
            f"{link}, towards the {towards}: {8 * len(block) / seconds / nature.bit_rate:.0%} "
            f"of the bit rate; a poll takes {statistics.median(quiet):.2f} s before, and "
            f"during it {statistics.median(busy):.2f} s, at most {max(busy):.2f} s"
        )
