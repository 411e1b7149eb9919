"""A stream's round trip and MB/s, and what a transfer does to the Modbus polls beside it."""

import functools
import json
import subprocess
from typing import NamedTuple

from tests.bench import tunnels
from tests.bench.rig import Contender, cpu_seconds
from tests.support.plant import Plant
from tests.support.tools import HOST, reserve_port

_PAUSE_US = 2000
"""Between polls. Without it, most would fall into the moments when a transfer stands still."""


class Ways(NamedTuple):
    """Through one contender."""

    echo: Contender
    """To the Modbus device as plain bytes: 12 there and 29 back."""
    bulk: Contender
    polls: Contender
    """To the Modbus device, as the contender would carry Modbus."""


def _direct(rig, bulk_port):
    device = Contender([rig.device_port])
    return Ways(device, Contender([bulk_port]), device)


def _stunnel(rig, bulk_port):
    device = tunnels.stunnel(rig)
    return Ways(device, tunnels.stunnel(rig, bulk_port), device)


def _modware(rig, bulk_port):
    """Two streams and a route, on one session."""
    (path := rig.path / "plant").mkdir()
    plant = rig.cleanup.enter_context(Plant(path))
    targets = {"echo": rig.device_port, "bulk": bulk_port}
    plant.enroll_pair(access="read")
    plant.allow(access=None, streams=list(targets))
    far = [{"name": name, "url": f"tcp://{HOST}:{port}"} for name, port in targets.items()]
    near = [{"name": n, "server": "plc1", "listen": f"{HOST}:{plant.ports[n]}"} for n in targets]
    plant.start_all(
        f"tcp://{HOST}:{rig.device_port}", server={"stream": far}, client={"stream": near}
    ).wait_until_served()
    pids = (plant.server.pid, plant.client.pid)
    return Ways(*(Contender([plant.ports[name]], pids) for name in ("echo", "bulk", "hmi")))


def _bulk(rig, way, direction, seconds):
    """The process, once it is connected."""
    words = [str(each) for each in (rig.path / "bulk", *way.ports, direction, seconds)]
    process = subprocess.Popen(words, stdout=subprocess.PIPE)
    assert process.stdout.readline() == b"started\n", "the transfer did not start"
    return process


def _outcome(process):
    """MB and seconds."""
    with process:
        output = process.stdout.read()
    assert process.returncode == 0, "the transfer failed"
    found = json.loads(output)
    return found["bytes"] / 1e6, found["seconds"]


def _transfer(rig, ways, direction, seconds):
    """The CPU time is for each MB."""
    before = cpu_seconds(ways.bulk.pids)
    mb, taken = _outcome(_bulk(rig, ways.bulk, direction, seconds))
    return {
        "mb_per_second": mb / taken,
        "cpu_us": (cpu_seconds(ways.bulk.pids) - before) / mb * 1e6,
    }


def _polls_beside(rig, ways, direction, seconds):
    process = _bulk(rig, ways.bulk, direction, seconds + 60)
    try:
        polls = rig.run(ways.polls, 1, seconds, _PAUSE_US)
    finally:
        process.terminate()
    mb, taken = _outcome(process)
    return {"median_us": polls["median_us"], "p99_us": polls["p99_us"], "mb_per_second": mb / taken}


def measure(rig, _quick):
    """For each measurement, each contender's figures. "Up" is towards the device."""
    bulk_port = reserve_port()
    rig.start([rig.compile("bulk"), bulk_port], bulk_port)
    contenders = {
        "direct": _direct(rig, bulk_port),
        "stunnel": _stunnel(rig, bulk_port),
        "Modware": _modware(rig, bulk_port),
    }
    measurements = {
        "echo": lambda ways, seconds: rig.run(ways.echo, 1, seconds),
        "up": lambda ways, seconds: _transfer(rig, ways, "up", seconds),
        "down": lambda ways, seconds: _transfer(rig, ways, "down", seconds),
        "polls": lambda ways, seconds: rig.run(ways.polls, 1, seconds, _PAUSE_US),
        "polls_up": lambda ways, seconds: _polls_beside(rig, ways, "up", seconds),
        "polls_down": lambda ways, seconds: _polls_beside(rig, ways, "down", seconds),
    }
    found = rig.take_turns(
        {
            (what, name): functools.partial(turn, ways)
            for what, turn in measurements.items()
            for name, ways in contenders.items()
        }
    )
    return {what: {name: found[what, name] for name in contenders} for what in measurements}
