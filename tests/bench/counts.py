"""Instructions and system calls per request, which vary far less than times on a busy machine."""

import functools
import signal
import subprocess
import time

from tests.bench import tunnels
from tests.support.tools import need

_CASES = {  # devices, masters and function
    "A read": (1, 1, 3),
    "An audited write": (1, 1, 6),
    "32 masters": (1, 32, 3),
    "250 masters, 25 devices": (25, 250, 3),
    "250 masters, 250 devices": (250, 250, 3),
}


def _tell(pids, *words):
    for pid in pids:
        subprocess.run([need("vgdb"), f"--pid={pid}", *words], check=True, capture_output=True)


def _under_callgrind(rig, devices):
    options = ("--instr-atstart=no", "--quiet", f"--callgrind-out-file={rig.path}/callgrind.%p")
    prefix = (need("valgrind"), "--tool=callgrind", *options)
    contender = tunnels.modware(rig, devices=devices, prefix=prefix, timeout=30)
    _tell(contender.pids, "instrumentation", "on")
    return contender


def _instructions(rig, pids, load):
    _tell(pids, "zero")
    load()
    _tell(pids, "dump")
    for pid in pids:
        [profile] = rig.path.glob(f"callgrind.{pid}.*")
        yield int(profile.read_text().rpartition("totals:")[2])
        profile.unlink()


def _system_calls(rig, pids, load):
    words = (need("strace"), "--follow-forks", "--summary-only", "--summary-columns=calls,name")
    tracers = [
        subprocess.Popen([*words, "-p", str(pid)], stderr=subprocess.PIPE, text=True)
        for pid in pids
    ]
    for tracer in tracers:
        assert "attached" in tracer.stderr.readline()
    load()
    for tracer in tracers:
        tracer.send_signal(signal.SIGINT)
        calls, total = tracer.communicate()[1].split()[-2:]
        assert total == "total"
        yield int(calls)


def _per_request(rig, counter, contender, masters, seconds):
    """Of the server and the client, less what they use for connecting and for timers."""
    requests = []

    def load(busy, idle):
        requests.append(rig.run(contender, masters, busy)["requests"])
        time.sleep(idle)

    rig.run(contender, masters, seconds / 4)
    loaded = list(counter(rig, contender.pids, functools.partial(load, seconds, 0)))
    quiet = list(counter(rig, contender.pids, functools.partial(load, 0, seconds)))
    return [(a - b) / (requests[0] - requests[1]) for a, b in zip(loaded, quiet, strict=True)]


def measure(rig, quick):
    found = {}
    for case, (devices, masters, function) in list(_CASES.items())[: 1 if quick else None]:
        seconds, found[case] = 0.5 if quick else 5 + masters / 25, {}
        counters = [("calls", _system_calls, tunnels.modware)]
        if devices == 1:  # under callgrind, the timers of many devices would swamp the requests
            counters.append(("instructions", _instructions, _under_callgrind))
        for what, counter, start in counters:
            with rig.briefly():
                contender = start(rig, devices=devices)._replace(function=function)
                server, client = _per_request(rig, counter, contender, masters, seconds)
            found[case] |= {f"server_{what}": server, f"client_{what}": client}
    return found
