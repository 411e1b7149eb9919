"""The traffic benchmark still runs."""

from tests.bench.test_bench import bench
from tests.support.tools import need

HEADERS = 52  # of IP, and of TCP with timestamps


def test_the_traffic_benchmark_meters_every_contender(tmp_path):
    for tool in ("cc", "stunnel", "wg", "wireguard-go"):
        need(tool)
    paths = bench(tmp_path, "traffic")["paths"]
    plain = paths.pop("plain Modbus")
    assert plain["poll"] >= 12 + 29 + 2 * HEADERS and plain["month"] == 0
    assert len(paths) == 4
    assert all(each["poll"] > 12 + 29 + 2 * HEADERS for each in paths.values())
    assert paths["WireGuard"]["idle"] and paths["Modware"]["idle"]
