"""The C master and device, and what is measured of whatever stands between them."""

import contextlib
import functools
import json
import resource
import socket
import statistics
import subprocess
import time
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
    """By each process's CPU clock, whose id Linux derives so. /proc counts only in 10 ms."""
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)


def _summary(rounds):
    medians = {key: statistics.median(each[key] for each in rounds) for key in rounds[0]}
    return {**medians, "rounds": rounds}


class Rig:
    def __init__(self, path, cleanup, seconds, rounds):
        self.path, self.cleanup, self.seconds, self.rounds = path, cleanup, seconds, rounds
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 65536), hard))
        self.compile("master")
        self.device_port = reserve_port()
        self.start([self.compile("device"), self.device_port], self.device_port)

    @contextlib.contextmanager
    def briefly(self):
        """Whatever is started inside is stopped at its end."""
        outer = self.cleanup
        with contextlib.ExitStack() as self.cleanup:
            yield
        self.cleanup = outer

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
            "requests": found["requests"],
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
