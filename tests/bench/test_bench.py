"""The benchmark still runs. Nothing here depends on how fast."""

import glob
import json
import subprocess
import sys
from pathlib import Path

from tests.support.tools import need


def bench(tmp_path, part):
    words = ["-m", "tests.bench", part, "--quick", "--no-plot", "--rounds=1", "--seconds=0.1"]
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, *words, f"--out={tmp_path}"], check=True, cwd=root)
    return json.loads((tmp_path / f"{part}.json").read_text())


def test_every_tunnel_carries_the_masters_requests(tmp_path):
    for tool in ("cc", "spiped", "stunnel", "haproxy"):
        need(tool)
    results = bench(tmp_path, "tunnels")["many"]
    assert list(results) == ["direct", "spiped", "stunnel", "HAProxy", "Modware"]
    assert all(each["per_second"] > 0 for each in results.values())
    assert results["Modware"]["resident_mb"] < 60


def test_a_stream_is_measured_both_ways_and_beside_polls(tmp_path):
    for tool in ("cc", "stunnel"):
        need(tool)
    results = bench(tmp_path, "streams")
    assert list(results["echo"]) == ["direct", "stunnel", "Modware"]
    for what in ("up", "down", "polls_up", "polls_down"):
        assert all(each["mb_per_second"] > 0 for each in results[what].values())


def test_one_change_sends_rosters_only_to_those_it_affects(tmp_path):
    need("cc")
    results = bench(tmp_path, "fleet")
    assert (results["proxies"], results["rosters_for_one_change"]) == (6, 2)


def test_sessions_are_added_in_steps(tmp_path):
    need("cc")
    first = bench(tmp_path, "sessions")[0]
    assert (first["sessions"], first["dropped"]) == (20, 0)


def test_changes_are_timed_on_both_databases(tmp_path):
    need("cc")
    need("initdb", ":".join(glob.glob("/usr/lib/postgresql/*/bin")))
    results = bench(tmp_path, "changes")
    assert all(each["40"]["allow_ms"] > 0 for each in results.values()) and len(results) == 2


def test_a_read_takes_six_system_calls_in_each_proxy(tmp_path):
    """A wait, a read and a write for the request, and again for the reply."""
    for tool in ("cc", "valgrind", "strace"):
        need(tool)
    counted = bench(tmp_path, "counts")["A read"]
    for role in ("client", "server"):
        assert counted[f"{role}_calls"] < 7
        assert 30_000 < counted[f"{role}_instructions"] < 200_000
