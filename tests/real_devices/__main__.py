"""The long run: one seed after another, each with a fresh plant and fresh devices."""

import argparse
import random
import sys
import tempfile
import time
from pathlib import Path

import pytest

from tests.real_devices.run import run, totals
from tests.real_devices.setups import setups
from tests.support.plant import Plant


def try_seed(seed, options):
    """Prints what it finds, and returns whether the rules held."""
    only = options.setup
    chosen = [each for each in setups(seed, options.burst) if only in (None, each.name)]
    plans = [(each, each.sequences(options.sequences)) for each in chosen]
    if not plans:
        sys.exit(f"error: seed {seed} has no setup {only!r}; copy both from the failure")
    with tempfile.TemporaryDirectory() as directory, Plant(Path(directory)) as plant:
        trials = run(plant, plans)
    findings = [finding for trial in trials for finding in trial.findings]
    for finding in findings:
        print(finding, end="\n\n")
    counts = totals(trials)
    held = not findings and counts["arrived"] > 0
    figures = ", ".join(f"{count} {name}" for name, count in sorted(counts.items()))
    print(f"seed {seed}: {figures}  {'ok' if held else f'FAILED, {len(findings)} findings'}")
    sys.stdout.flush()
    return held


def main():
    parser = argparse.ArgumentParser("python -m tests.real_devices", description=__doc__)
    parser.add_argument("--seconds", type=int, default=0, help="start new seeds for this long")
    parser.add_argument("--seed", type=int, help="the first one; default: a random one")
    parser.add_argument("--sequences", type=int, default=25, help="for each setup and seed")
    parser.add_argument("--setup", help="only the setup of this name")
    parser.add_argument("--burst", type=int, help="buses deliver this many bytes at a time")
    options = parser.parse_args()
    seed = random.randrange(10**6) if options.seed is None else options.seed
    end = time.monotonic() + options.seconds
    try:
        held = [try_seed(seed, options)]
        while time.monotonic() < end:
            held.append(try_seed(seed + len(held), options))
    except pytest.skip.Exception as missing:
        sys.exit(f"error: {missing.msg}")
    sys.exit(not all(held))


main()
