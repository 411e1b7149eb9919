"""Some short scenarios. They mostly wait, so they share one test worker, each on a thread.

Each costs seconds of CPU time to start its processes, so the others are left to `make links`.
"""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.remote_sites.scenarios import failover, metered, nat, stalls, streams
from tests.support.tools import key

SCENARIOS = (
    stalls.test_a_stall_of_twenty_seconds_costs_no_session,
    stalls.test_no_write_is_doubled_reordered_or_late_on_a_poor_link,
    metered.test_an_idle_site_uses_at_most_ten_megabytes_a_month,
    metered.test_after_a_quiet_a_write_passes_and_a_revocation_bites,
    nat.test_a_server_behind_nat_serves_two_clients_and_outlives_its_mapping_and_address,
    nat.test_a_caller_without_the_servers_key_gets_nothing_and_keeps_nobody_out,
    failover.test_failing_over_to_a_servers_second_address_resends_nothing,
    streams.test_polls_are_answered_during_a_download_over_cellular,
)


@pytest.mark.timeout(600)
def test_remote_sites_are_served(tmp_path_factory, subtests):
    for name in ("keyserver", "hmi"):
        key(name)  # or each thread would make its own
    with ThreadPoolExecutor(len(SCENARIOS)) as pool:
        running = [pool.submit(each, tmp_path_factory.mktemp("site")) for each in SCENARIOS]
    for scenario, outcome in zip(SCENARIOS, running, strict=True):
        with subtests.test(scenario.__name__):
            outcome.result()
