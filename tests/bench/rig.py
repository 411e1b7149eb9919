"""The C master and device, and what is measured of whatever stands between them."""

import functools
import json
import resource
import socket
import statistics
import subprocess
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.support.tools import HOST, need, reserve_port, until


class Contender(NamedTuple):
    ports: list
    pids: tuple = ()
    """Of its two proxies."""
    function: int = 3


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def resident(pid):
    """In MB."""
    return psutil.Process(pid).memory_info().rss / 1e6


def cpu_seconds(pids):
    return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids)


def _summary(rounds):
    def average(key):
        # The kernel counts CPU time in 10 ms ticks, too coarse for a median of short turns.
        return (statistics.mean if key == "cpu_us" else statistics.median)(r[key] for r in rounds)

    return {**{key: average(key) for key in rounds[0]}, "rounds": rounds}


class Rig:
    def __init__(self, path, cleanup, seconds, rounds):
        self.path, self.cleanup, self.seconds, self.rounds = path, cleanup, seconds, rounds
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 16384), hard))
        self.compile("master")
        self.device_port = reserve_port()
        self.start([self.compile("device"), self.device_port], self.device_port)

    def compile(self, name):
        source = Path(__file__).with_name(f"{name}.c")
        subprocess.run([need("cc"), "-O2", "-o", self.path / name, source], check=True)
        return self.path / name

    def start(self, words, port):
        log = self.cleanup.enter_context((self.path / f"{port}.log").open("wb"))
        process = subprocess.Popen(list(map(str, words)), stdout=log, stderr=log)
        self.cleanup.callback(process.wait)
        self.cleanup.callback(process.kill)
        until(lambda: accepts(port), what=f"{words[0]} listening")
        return process.pid

    def run(self, contender, masters, seconds, pause_us=0):
        before = cpu_seconds(contender.pids)
        load = (masters, seconds, contender.function, pause_us)
        words = (self.path / "master", *load, *contender.ports)
        found = json.loads(subprocess.check_output(list(map(str, words))))
        cpu = (cpu_seconds(contender.pids) - before) / (found["requests"] + masters)
        return {
            "median_us": found["median"] * 1e6,
            "p99_us": found["p99"] * 1e6,
            "per_second": found["requests"] / found["seconds"],
            "cpu_us": cpu * 1e6,
            "resident_mb": max(map(resident, contender.pids), default=0),
        }

    def compare(self, cases):
        """`cases` maps a name to a contender and a number of masters."""
        return self.take_turns({n: functools.partial(self.run, *case) for n, case in cases.items()})

    def take_turns(self, turns):
        """`turns` maps a name to a function from seconds to figures. They take turns, so that a
        slow spell of the machine falls on all. Each figure is the median over the rounds."""
        for turn in turns.values():
            turn(self.seconds / 5)
        rounds = [{n: turn(self.seconds) for n, turn in turns.items()} for _ in range(self.rounds)]
        return {name: _summary([each[name] for each in rounds]) for name in turns}
