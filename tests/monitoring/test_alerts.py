"""deploy/prometheus/alerts.yml, run by promtool and compared with what the services emit."""

import contextlib
import http.client
import json
import re
import subprocess
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from modware.daemon.monitor import Monitor
from modware.server.permissions import REFUSALS
from modware.transport.address import Address
from tests.support.device import TcpServer
from tests.support.local import LocalPlant
from tests.support.master import read, write
from tests.support.streams import StreamRig
from tests.support.tools import HOST, need, reserve_port, until

ROOT = Path(__file__).parents[2]
FILE = ROOT / "deploy" / "prometheus" / "alerts.yml"
RULES = [rule for group in yaml.safe_load(FILE.read_text())["groups"] for rule in group["rules"]]
ALERTS = {rule["alert"]: rule for rule in RULES if "alert" in rule}
EXPRESSIONS = "\n".join(rule["expr"] for rule in RULES)
TARGET = {"job": "modware", "instance": "box:9520"}


def series(name, values, /, **labels):
    """`values` has one for each minute, in promtool's notation: "1x9" is ten times 1."""
    listed = ",".join(f'{label}="{value}"' for label, value in (TARGET | labels).items())
    return {"series": f"{name}{{{listed}}}", "values": values}


def event(reason, values, subject=""):
    return series("modware_events_total", values, reason=reason, subject=subject)


def firing(alert, **labels):
    """Its texts may name only labels that it has."""
    rule, labels = ALERTS[f"Modware{alert}"], TARGET | labels
    texts = {
        key: re.sub(r"{{ \$labels\.(\w+) }}", lambda found: labels[found[1]], text)
        for key, text in rule["annotations"].items()
    }
    return rule["alert"], {"exp_labels": labels | rule["labels"], "exp_annotations": texts}


def scenario(name, inputs, **expected):
    """`at5=[...]` lists all that fires after five minutes. Every other alert must be quiet."""
    checks = [
        {
            "eval_time": f"{time.removeprefix('at')}m",
            "alertname": alert,
            "exp_alerts": [each for which, each in alerts if which == alert],
        }
        for time, alerts in expected.items()
        for alert in ALERTS
    ]
    return {"name": name, "interval": "1m", "input_series": inputs, "alert_rule_test": checks}


def promtool(*words):
    done = subprocess.run([need("promtool"), *words], capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout + done.stderr


def evaluate(scenarios, directory):
    tests = {"rule_files": [str(FILE)], "evaluation_interval": "1m", "tests": scenarios}
    (directory / "tests.yml").write_text(json.dumps(tests))
    promtool("test", "rules", directory / "tests.yml")


SERVER = series("modware_info", "1x60", role="server")
CLIENT = series("modware_info", "1x60", role="client")
OLD = series("process_start_time_seconds", "-9999x60")
NOT_READY = series("modware_ready", "0x60")
FORGERY = [firing("Forgery", reason="bad_tag")]


def outage(alert, metric, minutes, *others, good=1, bad=0, **labels):
    """A blip of one minute, and then an outage from minute 5 to minute 25."""
    values = f"{good} {bad} {good}x2 {bad}x20 {good}x9"
    quiet = {"at2": [], f"at{4 + minutes}": [], "at27": []}
    inputs = [series(metric, values, **labels), *others]
    return scenario(alert, inputs, **quiet, **{f"at{5 + minutes}": [firing(alert, **labels)]})


def first_events(alert, reasons, count=1):
    inputs = [SERVER, OLD, *(event(reason, f"_x15 {count}x30") for reason in reasons.split())]
    fires = [firing(alert, reason=reason) for reason in reasons.split()]
    return scenario(alert, inputs, at14=[], at15=fires, at24=fires, at26=[])


SCENARIOS = [
    outage("Down", "up", 2),
    outage("Unhealthy", "modware_healthy", 2),
    outage("NotReady", "modware_ready", 5),
    outage("DeviceDown", "modware_device_up", 2, SERVER, device="pump"),
    outage("UnitDown", "modware_unit_down", 2, SERVER, good=0, bad=1, device="bus", unit="7"),
    outage("StreamDown", "modware_stream_up", 2, stream="rtu1"),
    outage("KeyServerAway", "modware_keyserver_up", 15),
    outage("RotationStuck", "modware_rotations_stuck", 15, good=0, bad=2),
    first_events("Forgery", "bad_tag bad_counter bad_signature forged_ticket"),
    first_events(
        "WrongBox", "wrong_mac mac_changed wrong_server misdirected_ticket wrong_keyserver"
    ),
    first_events(
        "ManyRefusals",
        "no_rule unsigned_write hidden_write role_refused master_not_allowed unknown_key",
        count=10,
    ),
    first_events("AuditFailing", "audit_failed audit_lost"),
    first_events("ReloadRefused", "reload_failed"),
    scenario("another job is down", [series("up", "0x9", job="node")], at9=[]),
    scenario("ordinary events", [SERVER, OLD, event("proxy_connected", "1+9x20")], at20=[]),
    scenario("a few refusals", [SERVER, OLD, event("no_rule", "500x19 509x9")], at25=[]),
    scenario(
        "refusals of several clients",
        [SERVER, OLD, event("no_rule", "_x20 5x9", "a"), event("no_rule", "_x20 5x9", "b")],
        at25=[firing("ManyRefusals", reason="no_rule")],
    ),
    scenario(
        "a second event",
        [SERVER, OLD, event("bad_tag", "1x19 2x20")],
        at19=[], at20=FORGERY, at31=[],
    ),
    scenario(
        "a restart, and then the same count as before",
        [SERVER, series("process_start_time_seconds", "-9999x19 1200x20"),
         event("bad_tag", "1x19 stale 1x20")],
        at19=[], at21=FORGERY, at32=[],
    ),
    scenario(
        "the same count again, long after a restart",
        [SERVER, OLD, event("bad_tag", "1x4 stale _x24 1x20")],
        at29=[], at30=FORGERY, at41=[],
    ),
    scenario(
        "an old event, and a gap in the scrapes",
        [series("modware_info", "1x14 stale _x14 1x20"), OLD,
         event("bad_tag", "1x14 stale _x14 1x20")],
        at30=[], at35=[], at41=[],
    ),
    scenario(
        "a first event during a gap in the scrapes",
        [series("modware_info", "1x14 stale _x14 1x20"), OLD, event("bad_tag", "_x30 1x20")],
        at30=FORGERY, at41=[],
    ),
    scenario(
        "a client leaves devices and units to the server",
        [CLIENT, NOT_READY, series("modware_device_up", "0x9", device="a"),
         series("modware_unit_down", "1x9", device="b", unit="1")],
        at9=[firing("NotReady")],
    ),
    scenario(
        "a dead device hides its units",
        [SERVER, NOT_READY, series("modware_device_up", "0x9", device="a"),
         series("modware_unit_down", "1x9", device="a", unit="1")],
        at9=[firing("DeviceDown", device="a")],
    ),
    scenario(
        "unhealthy hides not ready",
        [NOT_READY, series("modware_healthy", "0x9")],
        at9=[firing("Unhealthy")],
    ),
    scenario(
        "a stream hides not ready",
        [NOT_READY, series("modware_stream_up", "0x9", stream="s")],
        at9=[firing("StreamDown", stream="s")],
    ),
]  # fmt: skip


def test_promtool_accepts_the_rules():
    promtool("check", "rules", "--lint-fatal", FILE)


def test_each_alert_fires_when_it_should_and_is_otherwise_quiet(tmp_path):
    checks = [check for each in SCENARIOS for check in each["alert_rule_test"]]
    assert {check["alertname"] for check in checks if check["exp_alerts"]} == set(ALERTS)
    evaluate(SCENARIOS, tmp_path)


def test_each_alert_says_what_to_do_and_is_in_the_manual():
    page = (ROOT / "docs" / "alerts.md").read_text()
    listed = dict(re.findall(r"(?m)^\| `(Modware\w+)` \| (\w+)", page))
    assert listed == {name: rule["labels"]["severity"] for name, rule in ALERTS.items()}
    for rule in ALERTS.values():
        assert rule["annotations"]["summary"] and rule["annotations"]["description"]


def test_every_reason_is_the_code_of_an_event_or_of_an_error_that_ends_a_connection():
    paths = (*ROOT.glob("modware/**/*.py"), *ROOT.glob("keyserver/**/*.py"))
    source = "".join(path.read_text("utf-8") for path in paths)
    raised = r'(?:note|ProtocolError|Refused)\(\s*(?:\w+, )?"(\w+)"'
    codes = {*REFUSALS, *re.findall(raised, source)}
    named = "|".join(re.findall(r'reason=~?"(.*?)"', EXPRESSIONS)).split("|")
    assert len(named) > 10
    assert set(named) - codes == set()


class Silent(TcpServer):
    def serve(self, connection):
        while connection.recv(1024):
            pass


def scrape(local, service):
    monitor, port = Monitor(service), reserve_port()
    local.run(monitor.start(None, Address(HOST, port)))
    with contextlib.closing(http.client.HTTPConnection(HOST, port, timeout=20)) as connection:
        connection.request("GET", "/metrics")
        families = text_string_to_metric_families(connection.getresponse().read().decode())
    local.call(monitor.stop)
    return [sample for family in families for sample in family.samples]


@pytest.fixture(scope="module")
def scraped(tmp_path_factory):
    """The samples of a real KeyServer, and of a real server that is in all sorts of trouble."""
    with Silent() as silent, LocalPlant(tmp_path_factory.mktemp("plant")) as local:
        local.enroll_pair("read")
        local.allow(access=None, streams=["rtu"])
        rig, nowhere = StreamRig(local), f"tcp://{HOST}:{reserve_port()}"
        devices = [
            {"name": "bus", "url": f"tcp://{HOST}:{silent.port}", "timeout": 0.02},
            {"name": "pump", "url": nowhere},
        ]
        keyserver = local.start_keyserver()
        server = local.start_server(devices, stream=[{"name": "rtu", "url": nowhere}])
        local.wait_for_session(local.start_client({"device": "bus"}, stream=rig.at_client()))
        master = local.master()
        for _ in range(10):
            assert master.ask(write(0, 1)) == b"\x86\x01"
        assert rig.is_refused()
        until(lambda: master.ask(read(), 7) and local.status(server)["devices"][0]["units_down"])
        until(lambda: local.status(server)["devices"][0]["up"])
        return {"box:9520": scrape(local, server), "ks:9520": scrape(local, keyserver)}


def test_every_metric_and_label_is_one_that_a_real_service_gives(scraped):
    samples = [sample for each in scraped.values() for sample in each]
    metrics = set(re.findall(r"\b(?:modware|process)_\w+", EXPRESSIONS))
    assert metrics - {sample.name for sample in samples} == set()
    lists = re.findall(r"(?:on|without) \((.*?)\)", EXPRESSIONS)
    labels = {*re.findall(r"\w+", " ".join(lists)), *re.findall(r'(\w+)=~?"', EXPRESSIONS)}
    labels |= set(re.findall(r"\$labels\.(\w+)", FILE.read_text()))
    assert labels - {label for sample in samples for label in sample.labels} == set(TARGET)


def test_the_metrics_of_a_real_server_in_trouble_raise_the_right_alerts(scraped, tmp_path):
    inputs = [
        series(sample.name, f"{sample.value:f}x6", instance=instance, **sample.labels)
        for instance, samples in scraped.items()
        for sample in samples
    ]
    expected = [
        firing("Unhealthy"),
        firing("DeviceDown", device="pump"),
        firing("UnitDown", device="bus", unit="7"),
        firing("StreamDown", stream="rtu"),
        firing("ManyRefusals", reason="no_rule"),
    ]
    evaluate([scenario("scraped", inputs, at6=expected)], tmp_path)
