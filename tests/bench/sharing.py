"""Reads served on a paced 9,600-baud line, with `share_reads` and without.

python -m tests.bench.sharing [CYCLES]
"""

import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support.master import read
from tests.support.paced import PacedBus, exchange_time
from tests.support.plant import Plant

REGISTERS, MASTERS, PERIOD = 100, (1, 8, 32), 1.0
SETTINGS = {"unshared": {}, "`share_reads = 0`": {"share_reads": 0}}
SETTINGS["`share_reads = 0.5`"] = {"share_reads": 0.5}


def poll(master, first, cycles):
    """Once in each period, or at once if the last reply was late."""
    outcomes = Counter()
    for cycle in range(cycles):
        time.sleep(max(0, first + cycle * PERIOD - time.monotonic()))
        outcomes["served" if master.ask(read(0, REGISTERS))[0] == 3 else "failed"] += 1
    return outcomes


def measure(settings, cycles):
    """With the default timeouts. Each load gives reads served/s, failures and requests a cycle."""
    with (
        tempfile.TemporaryDirectory() as path,
        PacedBus(Path(path)) as bus,
        Plant(Path(path)) as plant,
    ):
        plant.start_all({"url": bus.url, **settings}).wait_until_served()
        for count in MASTERS:
            masters, before = [plant.master() for _ in range(count)], bus.requests
            first = time.monotonic() + 2 * PERIOD  # so that the last load has left nothing behind
            with ThreadPoolExecutor(count) as pool:
                outcomes = sum(
                    pool.map(poll, masters, [first] * count, [cycles] * count), Counter()
                )
            seconds = max(time.monotonic() - first, cycles * PERIOD)
            yield outcomes["served"] / seconds, outcomes["failed"], (bus.requests - before) / cycles


def main(cycles):
    print("| Setting | Masters | Reads served/s | Reads that failed | Bus requests per cycle |")
    print("|---|---|---|---|---|")
    for name, settings in SETTINGS.items():
        for count, (served, failed, asked) in zip(MASTERS, measure(settings, cycles), strict=True):
            print(
                f"| {name} | {count} | {served:.1f} | {failed} of {count * cycles} | {asked:.1f} |"
            )
    print(f"The line's limit is {1 / exchange_time(REGISTERS):.1f} requests/s.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
