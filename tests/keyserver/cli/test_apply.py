import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from keyserver.cli import keyserver
from keyserver.fleet import wording
from modware.errors import SetupError
from tests.support.master import failure, write
from tests.support.site import toml
from tests.support.tools import until

PAIR = {"client": "hmi", "server": "plc1"}


def invoke(site, *words):
    words = [*map(str, words), "--dir", str(site.directory)]
    return CliRunner().invoke(keyserver, words, catch_exceptions=False)


def apply(site, rules, *flags):
    file = site.path / "rules.toml"
    file.write_text(rules if isinstance(rules, str) else toml({"rule": rules}))
    return invoke(site, "apply", file, *flags)


def rules_of(site, server="plc1"):
    return set(site.data_dir.fleet().rules("hmi").get(server, {}).values())


@pytest.fixture
def site(local):
    local.enroll_pair("write")
    return local


def test_the_rules_become_exactly_those_listed(site):
    site.enroll("plc2", "server")
    site.allow(server="plc2")
    site.allow(access="read")
    said = apply(site, [PAIR, PAIR | {"function": 6, "range": "0-9"}]).stdout
    assert rules_of(site) == {wording.parse(), wording.parse(functions=["6"], addresses=["0-9"])}
    assert rules_of(site, "plc2") == set()
    assert (said.count("Added rule"), said.count("Removed rule")) == (1, 2)
    assert "at plc2, hmi may read and write on every device" in said


def test_the_keys_mean_what_the_options_of_allow_mean(site):
    limits = {"device": ["pump", "fan"], "unit": [1, "3-5"], "function": "3,6", "range": 7}
    rule = PAIR | limits | {"access": "write", "sign_writes": True}
    apply(site, [rule])
    options = "--device fan,pump --unit 1,3-5 --function 3,6 --range 7 --access write --sign-writes"
    assert "Already there" in invoke(site, "allow", "hmi", "plc1", *options.split()).stdout


def test_access_takes_any_letter_case(site):
    apply(site, [PAIR | {"access": "Write", "unit": 1}, PAIR | {"access": "READ"}])
    assert rules_of(site) == {wording.parse("write", units=["1"]), wording.parse("read")}


def test_a_change_is_one_revision_and_a_repeat_is_none(site):
    before = site.data_dir.fleet().moment.revision
    apply(site, [PAIR, PAIR, PAIR | {"unit": 2}])
    assert site.data_dir.fleet().moment.revision == before + 1
    assert apply(site, [PAIR | {"unit": 2}, PAIR]).stdout == "Nothing to change.\n"
    assert site.data_dir.fleet().moment.revision == before + 1


def test_a_dry_run_says_the_same_and_changes_nothing(site):
    history = invoke(site, "history").stdout
    assert "Would remove rule" in apply(site, [PAIR], "--dry-run").stdout
    preview = json.loads(apply(site, [PAIR], "--dry-run", "--json").stdout)
    assert (rules_of(site), invoke(site, "history").stdout) == ({wording.parse("write")}, history)
    assert [each["text"] for each in preview["added"]] == ["may read on every device"]
    assert json.loads(apply(site, [PAIR], "--json").stdout) == preview


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"server": "plc2"}, "did you mean plc1"),
        ({"client": "plc1"}, "not a client"),
        ({"ragne": "0-9"}, "did you mean 'range'"),
        ({"range": "9-0"}, "runs backwards"),
        ({"unit": []}, "unit is empty"),
        ({"device": ""}, "device is empty"),
        ({"unit": [1.5]}, "use whole numbers or text"),
        ({"device": True}, "True is wrong"),
        ({"access": "rw"}, "'read' or"),
    ],
)
def test_one_bad_rule_is_named_and_nothing_changes(site, mistake, words):
    with pytest.raises(SetupError, match=rf"rules\.toml: rule #2.*{words}"):
        apply(site, [PAIR, PAIR | mistake])
    assert rules_of(site) == {wording.parse("write")}


def test_removing_every_rule_has_to_be_spelled_out(site):
    with pytest.raises(SetupError, match=r"rule = \[\]"):
        apply(site, "# cut short\n")
    assert rules_of(site)
    apply(site, "rule = []")
    assert not rules_of(site)


def test_the_example_takes_effect_on_a_running_plant(local, device):
    master = local.start_all({"name": "pump", "url": device.url}).wait_until_served()
    until(lambda: invoke(local, "list", "--json").stdout.count('"online": true') == 2)
    example = Path(__file__).parents[3] / "deploy/examples/rules.toml"
    assert "Confirmed by hmi, plc1" in invoke(local, "apply", example, "--wait", 30).stdout
    assert master.ask(write(100, 1)) == write(100, 1)
    assert master.ask(write(99, 1)) == failure(write(99, 1), 1)
