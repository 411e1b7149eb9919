"""The gateway's own file, the flags beside it, and the same in TOML."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from modware.cli import mqtt as command
from modware.client.mqtt import uci
from modware.client.settings import Target
from modware.errors import SetupError

SAMPLE = (Path(__file__).parents[2] / "data" / "openmmg.conf").read_text()
TOML = """
keys = "keys"
[mqtt]
host = "127.0.0.1"
keepalive = 30
username = "site7"
password = "c0rrect h#rse"
qos = 1
request_topic = "site7/request"
response_topic = "site7/response"
[[mqtt.target]]
name = "ttyusb0"
server = "plc2"
device = "drive"
slave_id = 2
[[mqtt.rule]]
ip = "192.0.2.7"
port = 502
slave_id = 1
function = 3
register_address = "0-99,200-299"
[[mqtt.rule]]
ip = "192.0.2.0/24"
port = "502,503"
slave_id = 1
function = 6
register_address = 10
"""
RULE = "config rule\noption slave_id 1\noption function 3\noption register_address 0-9\n"


@pytest.fixture
def load(tmp_path):
    def load(content, *targets, encoding="utf-8", **own):
        path = tmp_path / "file"
        path.write_text(content, encoding)
        with capture_logs() as logs:
            settings = command.load(path, targets, {"keys": "keys"}, own)
        load.warnings = "\n".join(line["event"] for line in logs)
        return settings

    return load


def meaning(settings):
    mqtt = settings.mqtt
    return mqtt.for_broker(), mqtt.qos, mqtt.target, [each.rule() for each in mqtt.rule]


def test_the_gateways_file_and_toml_can_say_the_same(load):
    settings = load(SAMPLE, {"name": "ttyusb0", "server": "plc2", "device": "drive"})
    assert meaning(settings) == meaning(load(TOML))
    assert settings.targets() == [Target("plc2", "drive")]


def test_an_empty_section_has_the_gateways_defaults(load):
    mqtt = load("config mqtt").mqtt
    assert (str(mqtt.broker), mqtt.mqtt_protocol, mqtt.keepalive) == ("localhost:1883", "3.1.1", 60)
    assert (mqtt.request_topic, mqtt.response_topic, mqtt.verify) == ("request", "response", True)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n", "\r\n"), ("\n", "  # it's a 'note'\n"), ("'", '"'), ("\n\n", "\n"), ("\t", ""),
        ("'30'", "30"), ("config mqtt", "config mqtt 'main'"), ("option host", "option hostname"),
        ("\toption qos", "\n# note\n\toption qos"), ("'false'", "'0'"),
    ],
)  # fmt: skip
def test_other_spellings_of_the_file_mean_the_same(load, old, new):
    assert meaning(load(SAMPLE.replace(old, new), encoding="utf-16")) == meaning(load(SAMPLE))


@given(st.text("a\u00e9'\"#\\$ \t", min_size=1))
def test_any_password_survives_uci_quoting(password):
    quoted = password.replace("'", "'\\''")
    content = f"config mqtt\noption username u\noption password '{quoted}'\n"
    assert uci.read(content, "file").fields["password"] == password


@pytest.mark.parametrize("header", ["#config rule\n", "\n", "# off\n", "config other\n"])
def test_the_options_of_a_rule_without_its_header_do_not_widen_the_one_above(load, header):
    settings = load(RULE + header + "option function 6\noption register_address 0-65535\n")
    assert "ignoring" in load.warnings
    assert meaning(settings) == meaning(load(RULE))


@pytest.mark.parametrize(
    "content",
    [
        RULE.replace("option function 3\n", ""),
        RULE + "option ip ::ffff:192.0.2.7/128\n",
        RULE + "option ip 192.0.2.7/32\noption port 502\n",
        RULE + "option ip ::ffff:192.0.2.7\noption port 502\n",
    ],
)
def test_a_rule_that_the_gateway_drops_still_allows_nothing(load, content):
    assert load(content).mqtt.rule == ()
    assert "allows nothing" in load.warnings


def test_of_several_functions_only_the_first_counts_as_in_the_gateway(load):
    assert meaning(load(RULE.replace("function 3", "function '3,6'"))) == meaning(load(RULE))


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("clean_session false", "line 2: ignoring clean_session"),
        ("retain true", "line 2: ignoring retain"),
        ("tls_version tlsv1.1", "line 2: tlsv1.1 is obsolete"),
        ("colour blue", "line 2: ignoring an option"),
        ("username u", "connecting without either"),
    ],
)
def test_what_has_no_effect_gets_a_warning(load, option, words):
    plain = load("config mqtt")
    assert load(f"config mqtt\noption {option}") == plain
    assert words in load.warnings


def test_a_gateways_file_counts_from_1_and_toml_from_0_unless_the_flag_says_otherwise(load):
    assert load(SAMPLE).mqtt.rules_count_from == 1
    assert load.warnings == ""
    assert load(TOML).mqtt.rules_count_from == 0
    assert load(SAMPLE, rules_count_from=0).mqtt.rules_count_from == 0
    assert load(TOML, rules_count_from=1).mqtt.rules_count_from == 1


def test_a_serial_gateway_without_a_target_gets_a_warning(load):
    load(SAMPLE, {"name": "ttyUSB0", "server": "plc2"})
    assert "'ttyusb0' has no target" in load.warnings


def test_a_gateways_file_can_be_checked_without_keys_or_targets(tmp_path):
    path = tmp_path / "openmmg.conf"
    path.write_text(SAMPLE)
    settings, [warning] = command.check_gateway_file(path)
    assert command.is_gateway_file(path) and len(settings.rule) == 2
    assert warning.startswith("ttyusb0 has the fixed slave_id 2 and no rule")
    path.write_text("config mqtt\n")
    assert "has no rule" in command.check_gateway_file(path)[1][0]
    path.write_text("config mqtt\noption ca_cert_path absent\n")
    with pytest.raises(SetupError, match=r"cannot read .*absent"):
        command.check_gateway_file(path)
    path.write_text(TOML)
    assert not command.is_gateway_file(path)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (SAMPLE.replace("'1883'", "'18 83'"), "line 4: port '18 83' is wrong"),
        (SAMPLE.replace("'1883'", "'70000'"), "port: 70000 is wrong; use at most 65535"),
        (SAMPLE.replace("'3.1.1'", "'4'"), "'4' is wrong; use '3.1' or"),
        (SAMPLE.replace("'true'", "'maybe'"), "line 10: clean_session 'maybe' is wrong"),
        (SAMPLE.replace("h#rse'", "h#rse"), "line 7: password is badly quoted"),
        (SAMPLE.replace("option password", "password"), "line 7: this is not UCI"),
        (SAMPLE.replace("'127.0.0.1'", "'mqtt://u:c0rrect@h'"), "host is wrong"),
        (SAMPLE.replace("200-299", "299-200"), "rule #1: register_address '0-99, 299-200' is"),
        (SAMPLE.replace("/120", "/129"), "rule #2: ip '::ffff:192.0.2.0/129' is wrong"),
        (SAMPLE.replace("7/request", "7/#/x"), "request_topic is wrong"),
        (SAMPLE.replace("7/response", "7/+"), "response_topic has a wildcard"),
        (SAMPLE.replace("option id", "option ip"), "line 15: this serial_gateway has no id"),
        (SAMPLE + "config mqtt\noption cert_path a", "give both or neither"),
        (SAMPLE + "config mqtt\noption cert_path a\noption key_path b", "add ca_cert_path"),
        (TOML.replace('"c0rrect h#rse"', '["c0rrect"]'), "password is wrong"),
        (TOML.replace('"c0rrect h#rse"', "20250607"), "password is wrong"),
        (TOML.replace('"ttyusb0"', '"192.0.2.7"'), "neither HOST:PORT nor a serial id"),
        (TOML + '[[mqtt.target]]\nname = "ttyusb0"\nserver = "x"', "two targets are named"),
        ("", "names no broker"),
        (TOML.replace("qos", "qso"), "unknown key 'qso'; did you mean 'qos'?"),
    ],
    ids=lambda value: "" if "\n" in value else value[:30],
)
def test_a_mistake_is_named_and_the_password_is_not(load, content, words):
    with pytest.raises(SetupError) as raised:
        load(content)
    assert words in str(raised.value)
    assert "c0rrect" not in str(raised.value) and "20250607" not in str(raised.value)


@given(st.integers(0, len(SAMPLE)), st.integers(0, 20), st.text(" \n'\"#-/:,019az\0", max_size=5))
def test_a_damaged_file_is_read_or_refused_in_one_line(at, removed, junk):
    try:
        found = uci.read(SAMPLE[:at] + junk + SAMPLE[at + removed :], "file")
    except SetupError as error:
        assert str(error).startswith("file: line ") and "\n" not in str(error)
    else:
        assert len(found.fields["rule"]) <= 2
