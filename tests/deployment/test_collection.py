"""The collection as ansible-galaxy installs it. `make lab` runs its roles on whole hosts."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from modware import __version__
from tests.support.tools import need

INVENTORY = """
all: {vars: {ansible_connection: local}}
modware_keyserver: {hosts: {keys: }}
modware_servers:
  hosts:
    good: {modware_server_dial_out: true}
    mistyped: {modware_server_firewall: perhaps}
    misspelt: {modware_server_firewal: true}
    unseen: {modware_server_dial_out: false}
"""
PLAYBOOK = """
- hosts: modware_servers
  gather_facts: false
  vars: {modware_server_dial_out: true}
  roles: [{role: modware.modware.server, modware_state: present}]
"""


@pytest.fixture
def ansible(tmp_path):
    (tmp_path / "ansible.cfg").touch()
    own = {name: value for name, value in os.environ.items() if not name.startswith("ANSIBLE_")}
    own |= {"ANSIBLE_HOME": str(tmp_path), "LC_ALL": "C.UTF-8"}

    def run(tool, *words):
        return subprocess.run(
            [need(f"ansible-{tool}", str(Path(sys.executable).parent)), *words],
            cwd=tmp_path, env=own, stdin=subprocess.DEVNULL, capture_output=True, text=True,
        )  # fmt: skip

    return run


def test_it_builds_installs_and_checks_an_inventory_away_from_the_checkout(
    ansible, deploy, tmp_path
):
    for words in (
        ("build", deploy / "ansible"),
        ("install", f"modware-modware-{__version__}.tar.gz"),
    ):
        done = ansible("galaxy", "collection", *words)
        assert done.returncode == 0, done.stderr
    installed = tmp_path / "collections/ansible_collections/modware/modware"
    assert not json.loads((installed / "MANIFEST.json").read_text())["collection_info"]["license"]
    shipped = {p.name: p.read_text() for p in (installed / "files").iterdir() if not p.is_symlink()}
    for path in (*deploy.glob("systemd/*.*"), *deploy.glob("nftables/*")):
        assert path.is_dir() or shipped[path.name] == path.read_text()
    assert (installed / "playbooks/site.yml").is_file()

    (tmp_path / "plant.yml").write_text(INVENTORY)
    (tmp_path / "own.yml").write_text(PLAYBOOK)
    # Of the server's role, this tag selects only tasks that touch no host.
    flags = ("--check", "--tags", "modware_check")
    output = ansible("playbook", "-i", "plant.yml", "own.yml", *flags).stdout
    failures = dict(re.findall(r"fatal: \[(\w+)\]: (.*)", output))
    assert re.search(r"good +: ok=\d+ +changed=0 +unreachable=0 +failed=0", output), output
    assert "unable to convert to bool" in failures["mistyped"]
    assert "did you mean modware_server_firewall?" in failures["misspelt"]
    assert "cannot see modware_server_dial_out in a play" in failures["unseen"]


def options_of(role):
    specs = yaml.safe_load((role / "meta/argument_specs.yml").read_text())
    return specs["argument_specs"]["main"]["options"]


def test_the_argument_specs_have_every_variable_and_the_real_defaults(deploy, filters):
    described, shared = set(), options_of(deploy / "ansible/roles/host")
    for role in (deploy / "ansible/roles").iterdir():
        options = options_of(role)
        assert shared.items() <= options.items()
        defaults = yaml.safe_load((role / "defaults/main.yml").read_text())
        described |= options.keys()
        for name, value in defaults.items():
            assert options[name].get("default") == value or not value, name
    assert described == filters.VARIABLES
