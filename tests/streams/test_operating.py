"""Streams as an operator meets them: commands, files, `check`, `status` and the metrics."""

import json
import urllib.error
import urllib.request

import pytest

from modware.cli import config
from modware.client.settings import ClientSettings
from modware.server.settings import ServerSettings
from tests.support.errors import fails_with
from tests.support.plant import run
from tests.support.streams import StreamRig, read_to_end
from tests.support.tools import HOST, until


def check(plant, name):
    done = run("modware", "check", "--config", plant.path / f"{name}.toml", "--json", check=False)
    report = json.loads(done.stdout)
    assert done.returncode == (not report["ok"])
    [hop] = (hop for hop in report["hops"] if hop["hop"] == "stream")
    return hop["result"], hop["detail"]


def get(port, path):
    try:
        with urllib.request.urlopen(f"http://{HOST}:{port}{path}", timeout=20) as reply:
            return reply.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.read().decode()


def test_a_stream_from_its_first_refusal_to_its_device_going_away(plant):
    at_client, at_server = plant.ports["client metrics"], plant.ports["server metrics"]
    rig = StreamRig(plant)
    rig.start(allow=False, client={"metrics": at_client}, server={"metrics": at_server})
    assert '"ready": true' in get(at_client, "/ready")  # a closed window is no outage
    result, detail = check(plant, "hmi")
    assert result == "FAILED" and detail.endswith("keyserver allow hmi plc1 --stream rtu")

    said = plant.cli("allow", "hmi", "plc1", "--stream", "rtu", "--for", "2h", "--wait", 20).stdout
    assert "may open stream rtu" in said and "UTC" in said and "Confirmed by hmi, plc1" in said
    assert check(plant, "hmi") == ("ok", "plc1/rtu: the device takes connections")
    assert read_to_end(rig.device.accept())[0] == b""

    master, device = rig.open()
    device.sendall(b"four")
    assert master.recv(4) == b"four"
    assert check(plant, "hmi") == ("ok", "plc1/rtu: it is in use") and not rig.device.was_called()
    assert check(plant, "plc1")[0] == "ok" and not rig.device.was_called()
    shown = " ".join(run("modware", "status", "--keys", plant.path / "plc1").stdout.split())
    assert f"rtu {rig.device.url} yes 1 2 0 1 4 hmi" in shown and "hmi 119 min" in shown
    for port, label in ((at_client, f"{HOST}:{rig.port}"), (at_server, "rtu")):
        metrics = get(port, "/metrics")
        assert f'modware_stream_connections{{stream="{label}"}} 1.0' in metrics
        assert f'_bytes_total{{direction="from_device",stream="{label}"}} 4.0' in metrics
        assert f'_bytes_total{{direction="to_device",stream="{label}"}} 1.0' in metrics

    rig.device.__exit__()
    assert rig.is_refused()
    for port in (at_client, at_server):
        assert "Connection refused" in until(lambda port=port: get(port, "/ready"))
        assert '"healthy": true' in get(port, "/health")
    assert rig.server.stop() == 0
    result, detail = check(plant, "plc1")
    assert result == "FAILED" and "Connection refused" in detail
    assert "Intact" in run("modware", "audit", "verify", plant.path / "plc1").stdout


STREAM = {"listen": "127.0.0.1:20000", "server": "plc1", "name": "rtu"}
AT_DEVICE = {"name": "rtu", "url": "tcp://192.0.2.60:20000"}


@pytest.mark.parametrize(
    ("shape", "fields", "words"),
    [
        (ServerSettings, {"stream": [AT_DEVICE | {"url": "tcp://192.0.2.60"}]}, "with the port"),
        (ServerSettings, {"stream": [AT_DEVICE | {"url": "192.0.2.60:102"}]}, "tcp://HOST:PORT"),
        (ServerSettings, {"stream": [AT_DEVICE | {"url": "udp://192.0.2.6:2222"}]}, "tcp://HOST"),
        (ServerSettings, {"stream": [AT_DEVICE | {"url": "tcp://0.0.0.0:102"}]}, "cannot be dial"),
        (ServerSettings, {"stream": [AT_DEVICE] * 2}, "two streams are named rtu"),
        (ClientSettings, {"stream": [STREAM] * 2}, "two streams listen on"),
        (ClientSettings, {"stream": [STREAM | {"listen": "0.0.0.0:102"}]}, "allow_from"),
        (ClientSettings, {"stream": [STREAM | {"listen": "udp://127.0.0.1:2"}]}, "only TCP"),
        (ClientSettings, {"stream": [STREAM | {"max_delay": 0}]}, "at least 0.01"),
        (ClientSettings, {"stream": [STREAM | {"destination": "plc:102"}]}, "IP:PORT"),
        (
            ClientSettings,
            {"stream": [STREAM], "route": [{"listen": STREAM["listen"], "server": "plc1"}]},
            "a route and a stream",
        ),
    ],
)
def test_a_mistake_in_a_stream_table_is_explained(shape, fields, words):
    with fails_with("bad_config", words):
        config.build(shape, {"keys": "keys", **fields}, None)
