"""The short run. `make fuzz ARGS=real-devices` is the long one."""

from tests.real_devices.rules import READS, VENDOR, WRITES
from tests.real_devices.run import run, totals
from tests.real_devices.setups import setups

SEED, LENGTH = 1, 10


def test_nothing_outside_a_narrow_rule_changes_and_every_unit_is_still_served(plant):
    """One test for all the setups, because they wait side by side."""
    plans = [(setup, setup.sequences(LENGTH)) for setup in setups(SEED)]
    trials = run(plant, plans)

    findings = [str(finding) for trial in trials for finding in trial.findings]
    assert not findings, "\n\n".join(findings)

    # A proxy that let nothing through would have no findings either.
    counts = totals(trials)
    assert counts["sequences"] == sum(len(sequences) for _, sequences in plans)
    assert counts["arrived"] > counts["requests"] / 3, counts
    assert counts["allowed changes"] > 100 and counts["plain writes"] > 10, counts
    assert [trial.setup.name for trial in trials if not trial.counts["arrived"]] == []
    reached = set().union(*(trial.functions_reached for trial in trials))
    assert reached >= {*READS, *WRITES, 8, VENDOR}
