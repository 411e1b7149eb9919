"""`keyserver allow`, `deny` and `show`, and what a running server makes of their rules."""

import json
import re
import shlex
import sys
from pathlib import Path

import pytest

from keyserver.cli import main
from modware.cli import common
from modware.server import service
from tests.support.device import ScriptedDevice
from tests.support.equipment import PATIENT, reconfigure, start, wait_for_queue
from tests.support.master import Master, failure, read, registers, write
from tests.support.tools import until

W = write(0x10, 42)


@pytest.fixture
def keyserver(local, monkeypatch, capsys):
    """The command's own entry point, in this process. Returns stdout and stderr."""
    monkeypatch.setattr(common.logs, "configure", lambda *_: None)  # `local` captures the log
    local.enroll_pair(access=None)

    def run(line, status=0):
        words = [*shlex.split(line), "--dir", str(local.directory)]
        monkeypatch.setattr(sys, "argv", ["keyserver", *words])
        with pytest.raises(SystemExit) as stopped:
            main()
        printed = capsys.readouterr()
        assert (stopped.value.code or 0) == status, printed
        return printed

    return run


def shown(keyserver):
    return json.loads(keyserver("show hmi --json").out)["rules"]


def test_show_prints_each_rule_in_plain_words(keyserver):
    cases = {
        "": "may read on every device",
        "--access all --device pump": "may use any function on device pump",
        "--access write --unit 1-3,4 --unit 9 --range 0x10-0x1F,7": (
            "may read and write at addresses 7,16-31 of units 1-4,9 on every device "
            "(the range covers coils as well as registers)"
        ),
        "--function 6 --range 8192 --unit 2 --device vfd --sign-writes": (
            "may use function 6 at address 8192 of unit 2 on device vfd, if it signs its writes"
        ),
        "--function '3, 4,0x41' --device pump,fan": "may use functions 3-4,65 on device fan, pump",
        "--access read --function 43": "may read with function 43 on every device",
    }
    assert "No rules: all is refused." in keyserver("show hmi").out
    for flags, words in cases.items():
        printed = keyserver(f"allow hmi plc1 {flags}")
        assert (f"at plc1, hmi {words}." in printed.out, printed.err) == (True, "")
    for name in ("hmi", "plc1"):
        listed = re.findall(r"[0-9a-f]{8}  at plc1, hmi (.*)", keyserver(f"show {name}").out)
        assert sorted(listed) == sorted(cases.values())


@pytest.mark.parametrize(
    ("flags", "remark"),
    [
        ("--range 0-9", "coils as well as registers"),
        ("--access all --range 0-9", "coils as well as registers"),
        ("--function 5,6 --range 0-9 --sign-writes", "coils as well as registers"),
        ("--function 2,4 --range 0-9", "discrete inputs as well as registers"),
        ("--function 3,6,16 --range 0-9", None),
        ("--function 1,5,15 --range 0-9", None),
        ("--access write", None),
    ],
)
def test_a_range_that_covers_bits_and_registers_says_so(keyserver, flags, remark):
    said = keyserver(f"allow hmi plc1 {flags}").out
    assert re.findall(r"the range covers (.*)\)", said) == ([remark] if remark else [])


def test_the_manuals_example_writes_ten_registers_and_no_coil(keyserver, local):
    manual = (Path(__file__).parents[3] / "docs" / "rules.md").read_text()
    [example] = re.findall(r"^keyserver (allow .*?) +# and write ten", manual, re.MULTILINE)
    keyserver(example)
    [rule] = local.data_dir.fleet().rules("hmi")["plc1"].values()
    assert rule.matches("pump", 1, bytes.fromhex("06 006D 0001"))
    assert not rule.matches("pump", 1, bytes.fromhex("05 0064 FF00"))
    assert not rule.matches("pump", 1, bytes.fromhex("0F 0064 0001 01 01"))


def test_fixed_choices_and_rule_ids_take_any_letter_case_and_names_keep_theirs(keyserver):
    keyserver("enroll Panel --role CLIENT")
    assert json.loads(keyserver("show Panel --json").out)["role"] == "client"
    keyserver("allow hmi plc1 --access Write --device Pump")
    [rule] = shown(keyserver)
    assert (rule["access"], rule["devices"]) == ("write", ["Pump"])
    assert rule["id"].upper() != rule["id"]
    assert "Removed 1 rule" in keyserver(f"deny hmi plc1 --rule {rule['id'].upper()}").out


def test_the_same_rule_in_another_spelling_is_not_added_twice(keyserver):
    keyserver("allow hmi plc1 --range 0-9,10-15 --device a,b")
    again = keyserver("allow hmi plc1 --access read --range 0-0xf --device b --device a")
    assert again.out.startswith("Already there")
    assert len(shown(keyserver)) == 1


def test_a_narrower_rule_says_that_the_wider_one_still_applies(keyserver):
    keyserver("allow hmi plc1 --access all")
    assert "other rules (1) still apply" in keyserver("allow hmi plc1 --range 0-9").out


def test_deny_removes_one_rule_or_all(keyserver):
    for unit in (1, 2, 3):
        keyserver(f"allow hmi plc1 --unit {unit}")
    doomed, *kept = shown(keyserver)
    assert "Removed 1 rule of" in keyserver(f"deny hmi plc1 --rule {doomed['id']}").out
    for stale in (doomed["id"], "''"):
        assert "keyserver show hmi" in keyserver(f"deny hmi plc1 --rule {stale}", status=1).err
    assert shown(keyserver) == kept
    assert "Removed 2 rules" in keyserver("deny hmi plc1").out
    assert shown(keyserver) == []


def test_a_range_in_a_manuals_notation_gets_a_hint_and_a_way_back(keyserver):
    assert "count from 0" in " ".join(keyserver("allow --help").out.split())
    for typed, meant in {
        "40001-40100": "holding register number 1, use --range 0-99",
        "30011": "input register number 11, use --range 10",
        "10001-10016": "discrete input number 1, use --range 0-15",
    }.items():
        hint = keyserver(f"allow hmi plc1 --range {typed}").err
        assert meant in hint
        keyserver(hint.partition("To remove this rule: keyserver ")[2])
    assert shown(keyserver) == []
    assert keyserver("allow hmi plc1 --range 40000-40121,8192-8193").err == ""


def test_a_function_that_a_range_shuts_out_gets_a_hint(keyserver):
    hint = keyserver("allow hmi plc1 --function 3,17 --range 0-9").err
    assert "no range can match function 17" in hint


def test_a_mistake_gets_one_line_with_the_fix_and_adds_no_rule(keyserver):
    for flags, fix in {
        "--range 400001-400100": "use --range 0-99",
        "--range 00001-00016": "coil number 1, use --range 0-15",
        "--range 0-65536": "stay within 0-65535",
        "--range 499999": "stay within 0-65535",
        "--range 9-1": "write 1-9",
        "--range 1\u20135": "write 1,5-9",
        "--range ''": "write 1,5-9",
        "--unit 1,,2": "write 1,5-9",
        "--unit 256": "stay within 0-255",
        "--function 0": "stay within 1-127",
        "--function 0x83": "stay within 1-127",
        "--access read --function 3,6": "function 6 is not a read",
        "--function 0x41 --range 0-9": "drop --range",
        "--sign-writes": "add --access write",
        "--device ''": "name",
    }.items():
        (line,) = keyserver(f"allow hmi plc1 {flags}", status=1).err.splitlines()
        assert fix in line
    assert "name the client, then the server" in keyserver("allow plc1 hmi", status=1).err
    assert shown(keyserver) == []


def test_each_option_narrows_what_a_real_server_lets_through(plant, device):
    def change(line):
        done = plant.cli(*line.split(), "--wait", "30")
        assert "Confirmed by hmi, plc1" in done.stdout
        return done.stdout

    plant.enroll_pair("read")
    with ScriptedDevice() as fan:
        devices = [
            {"name": n, "url": d.url, **PATIENT} for n, d in (("pump", device), ("fan", fan))
        ]
        to_fan = {"device": "fan", "listen": f"127.0.0.1:{plant.ports['fan']}", **PATIENT}
        master = plant.start_all(devices, [{"device": "pump", **PATIENT}, to_fan])
        added = change("allow hmi plc1 --device pump --unit 1-2 --function 6 --range 16-17")
        assert master.ask(W) == W
        several = bytes.fromhex("10 0010 0001 02 0001")
        for pdu, unit in ((W, 3), (several, 1), (write(15, 1), 1), (write(18, 1), 1)):
            assert master.ask(pdu, unit) == failure(pdu, 1)
        with Master(plant.ports["fan"]) as other:
            assert (other.ask(W), other.ask(read())) == (failure(W, 1), registers(0))

        change(f"deny hmi plc1 --rule {re.search('rule ([0-9a-f]{8})', added)[1]}")
        assert (master.ask(W), master.ask(read(0x10))) == (failure(W, 1), registers(42))
        assert (device.writes, fan.writes) == ([W], [])
    line = plant.server.logged("no_rule")
    asked = {"client": "hmi", "device": "pump", "unit": 3, "function": 6, "addresses": "16"}
    assert line.items() >= asked.items()


def test_a_read_that_spans_a_gap_is_refused_whole_and_logged_with_its_span(
    keyserver, local, device
):
    keyserver("allow hmi plc1 --range 0-9,20-29")
    master = start(local, device.url)
    assert master.ask(read(0, 30)) == failure(read(), 1)
    assert local.logged("'addresses'")["addresses"] == "0-29"
    assert device.heard == []


def test_removing_a_rule_stops_a_polled_read_and_a_queued_write(keyserver, local, device):
    keyserver("allow hmi plc1 --access write")
    (wide,) = shown(keyserver)
    keyserver("allow hmi plc1 --range 0")
    master, writer = start(local, device.url), local.master()
    assert master.ask(read(5)) == registers(0)
    device.script = lambda heard: None
    master.send(read())
    until(lambda: len(device.heard) == 2)
    writer.send(W)
    wait_for_queue(local, 1)
    keyserver(f"deny hmi plc1 --rule {wide['id']}")
    assert writer.receive()[7:] == failure(W, 1)
    assert writer.ask(read(5)) == failure(read(), 1)


def test_a_dry_run_logs_what_it_would_refuse_and_warns_until_it_ends(
    keyserver, local, device, monkeypatch
):
    monkeypatch.setattr(service, "_DRY_RUN_REMINDER", 0.05)
    keyserver("allow hmi plc1 --range 0-9")
    master = local.start_all({"url": device.url, **PATIENT}, PATIENT, server={"dry_run": True})
    assert [master.ask(pdu) for pdu in (read(), W, read(0x10))] == [registers(0), W, registers(42)]
    logged = [(n["client"], n["function"], n["addresses"]) for n in local.lines("would_refuse")]
    assert logged == [("hmi", 6, "16"), ("hmi", 3, "16")]
    assert master.ask(W + b"\0") == failure(W, 3)
    assert local.logged("DRY RUN", times=3)["log_level"] == "error"
    assert "DRY RUN" in local.status(local.server)["warnings"][0]

    reconfigure(local, device.url)
    assert (master.ask(W), master.ask(read(0x10))) == (failure(W, 1), failure(read(), 1))
    assert local.status(local.server)["warnings"] == []


def test_a_dry_run_does_not_admit_a_client_without_any_rule(keyserver, local, device):
    keyserver("allow hmi plc1")
    master = local.start_all(device.url, server={"dry_run": True})
    keyserver("deny hmi plc1")
    until(lambda: not local.status(local.server)["peers"])
    assert master.ask(W) in (failure(W, 0x0A), failure(W, 0x0B))
    assert device.heard == []
