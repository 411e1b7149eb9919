"""Runs trials side by side through one plant. Nearly all of a trial's time is spent waiting."""

import collections
from concurrent.futures import ThreadPoolExecutor

from tests.real_devices.trial import Trial
from tests.support.master import Master
from tests.support.tools import HOST

PATIENCE = 60  # no request may expire while the server keeps a bus quiet


def run(plant, plans):
    """`plans` is a list of (setup, sequences). Returns the finished trials."""
    trials = [
        plant.cleanup.enter_context(Trial(setup, plant.path / setup.name)) for setup, _ in plans
    ]
    _start(plant, trials)

    def work(trial, sequences):
        narrow, wide = (plant.ports[client, trial.setup.name] for client in ("hmi", "historian"))
        with (
            Master(narrow, timeout=2 * PATIENCE) as first,
            Master(narrow, timeout=2 * PATIENCE) as second,
            Master(wide, timeout=2 * PATIENCE) as reader,
        ):
            trial.run(sequences, (first, second), reader)

    with ThreadPoolExecutor(len(trials)) as pool:
        list(pool.map(work, trials, [sequences for _, sequences in plans]))
    return trials


def totals(trials):
    return sum((trial.counts for trial in trials), collections.Counter())


def _start(plant, trials):
    if not plant.data_dir:
        plant.enroll_pair(access=None)
    plant.enroll("historian", "client")
    plant.allow("historian", access="read")
    devices = []
    for trial in trials:
        setup = trial.setup
        plant.allow(devices=[setup.name], **setup.rule.options())
        # By default, a unit that ignored three requests would get no other for five seconds.
        devices.append({"name": setup.name, "probe_interval": 0.1, **trial.table, **setup.settings})
    plant.start_keyserver()
    for trial in trials:
        for unit in trial.units:
            unit.ready()
    plant.start_server(devices)
    for client in ("hmi", "historian"):
        routes = [
            {"listen": f"{HOST}:{plant.ports[client, name]}", "device": name, "timeout": PATIENCE}
            for name in (device["name"] for device in devices)
        ]
        plant.wait_for_session(plant.start_client(routes, client))
