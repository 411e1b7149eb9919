"""The usual mistakes get one line, with the cause and the fix."""

import json
import os
import signal
import socket
import subprocess

import pytest

from tests.support.plant import Plant, command, run
from tests.support.tools import HOST

DEVICE = "--device tcp://127.0.0.1:1"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Plant(tmp_path_factory.mktemp("site")) as plant:
        plant.enroll_pair()
        plant.enroll("open", "client")
        (plant.path / "open" / "private-1.pem").chmod(0o644)
        (plant.path / "bad.toml").write_text("keys = plc1\n")
        plant.write_config("typo", {"keys": "hmi", "route": [{"sever": "plc1"}]})
        plant.cleanup.enter_context(socket.create_server((HOST, plant.ports["taken"])))
        yield plant


@pytest.mark.parametrize(
    ("words", "cause", "fix"),
    [
        (f"modware server --keys plc1 {DEVICE} --listen TAKEN", "already in use", "--listen"),
        ("modware client --keys hmi --server plc1 --listen TAKEN", "already in use", "--listen"),
        ("keyserver serve --dir keyserver --listen TAKEN", "already in use", "--listen"),
        ("modware client --keys nowhere --server plc1", "nowhere does not exist", "modware join"),
        ("modware client --keys keyserver --server plc1", "not a proxy's keys", "modware join"),
        ("modware client --keys bad.toml --server plc1", "not a proxy's keys", "modware join"),
        ("modware client --keys plc1 --server plc1", "keys of server plc1", "of a client"),
        (f"modware server --keys hmi {DEVICE}", "keys of client hmi", "of a server"),
        ("modware client --keys open --server plc1", "others can read", "chmod 600"),
        ("modware server --config bad.toml", "bad.toml is not valid TOML", "quotes"),
        ("modware server --config none.toml", "none.toml: No such file", "check the path"),
        ("modware client --config typo.toml", "unknown key 'sever'", "'server'"),
        ("modware client --keys hmi --server plc1 --listen 0.0.0.0", "anybody", "--allow-from"),
        ("modware server --keys plc1 --device 127.0.0.1", "not a device URL", "tcp://HOST:502"),
        ("modware server --keys plc1", "--device URL", "--help"),
        ("modware sever", "No such command", "--help"),
        ("modware status --keys hmi", "nothing is running", "modware check"),
        ("modware audit verify hmi", "no audit log", "keys directory"),
        ("keyserver list --dir nowhere", "holds no KeyServer", "keyserver init"),
        ("keyserver allow hmi plc2 --dir keyserver", "nothing is enrolled as 'plc2'", "plc1?"),
        ("keyserver allow plc1 hmi --dir keyserver", "plc1 is a server", "the client, then"),
        ("keyserver show \x1b[2J --dir keyserver", "\\x1b[2J", "keyserver list"),
    ],
)
def test_a_mistake_gets_one_line(site, words, cause, fix):
    words = words.replace("TAKEN", f"{HOST}:{site.ports['taken']}").split()
    done = run(*words, check=False, cwd=site.path)
    [line] = done.stderr.splitlines()
    said, _, advice = line.partition("; ")
    assert done.returncode != 0 and done.stdout == ""
    assert line.startswith("error: ") and cause in said and fix in advice


def test_the_choices_for_logs_take_any_letter_case(site):
    words = ("modware", "client", "--keys", "hmi", "--server", "plc1", "--listen", f"{HOST}:0")
    arguments = command(*words, "--log-level", "INFO")
    options = {"cwd": site.path, "env": os.environ | {"MODWARE_LOG_FORMAT": "Json"}}
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, **options) as client:
        line = client.stderr.readline()
        client.send_signal(signal.SIGTERM)
    assert json.loads(line)["level"] == "info"


def test_logs_are_for_people_unless_json_is_asked_for(site):
    words = ("modware", "client", "--keys", "hmi", "--server", "plc1", "--listen", f"{HOST}:0")
    with subprocess.Popen(command(*words), stderr=subprocess.PIPE, cwd=site.path) as client:
        line = client.stderr.readline().decode()
        client.send_signal(signal.SIGTERM)
    assert "[info     ] ModwareClient listening name=hmi on=127.0.0.1:" in line
    assert "\x1b" not in line
