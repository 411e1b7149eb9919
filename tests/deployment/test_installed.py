"""Commands without a path, on a host where Modware is installed."""

import json

import pytest
from click.testing import CliRunner

from keyserver.cli import keyserver
from modware.cli import installed
from modware.cli.main import modware


@pytest.fixture
def host(plant, monkeypatch):
    plant.enroll_pair()
    elsewhere = plant.path / "home"
    elsewhere.mkdir()
    monkeypatch.chdir(elsewhere)
    monkeypatch.delenv("KEYSERVER_DIR", raising=False)
    monkeypatch.setattr(installed, "CONFIGURATION", plant.path)
    monkeypatch.setattr(installed, "KEYSERVER", plant.directory)
    monkeypatch.setattr(installed, "KEYSERVER_ENABLED", plant.path / "enabled")
    return plant


def ask(command, *words, **options):
    return CliRunner().invoke(command, words, **options)


def test_status_and_check_cover_every_role_of_the_host(host, device):
    for command in ("status", "check"):
        assert "give --" in ask(modware, command).stderr
    host.start_all(device.url)
    (host.path / "enabled").touch()
    for service, name in (("server", "plc1"), ("client", "hmi")):
        (host.path / f"{service}.toml").symlink_to(f"{name}.toml")

    def roles(*words):
        return [
            each["role"] for each in json.loads(ask(modware, "status", "--json", *words).stdout)
        ]

    def checked(*words):
        hops = json.loads(ask(modware, "check", "--json", *words).stdout)["hops"]
        return [hop["detail"].split()[0] for hop in hops if hop["hop"] == "keys"]

    assert roles() == ["keyserver", "server", "client"]
    assert checked() == ["server", "client"]
    assert roles("--keys", "../hmi") == checked("--config", "../hmi.toml") == ["client"]

    host.server.stop()
    assert roles() == ["keyserver", "client"]
    assert f"nothing is running with {host.path / 'plc1'}" in str(ask(modware, "status").exception)


def test_keyserver_commands_take_the_installed_directory_last(host):
    assert "plc1" in ask(keyserver, "list").stdout
    assert "a holds no KeyServer" in str(ask(keyserver, "list", "--dir", "a").exception)
    assert "b holds no KeyServer" in str(
        ask(keyserver, "list", env={"KEYSERVER_DIR": "b"}).exception
    )
    (host.path / "home/keys/keyserver").mkdir(parents=True)
    assert "keys/keyserver holds no KeyServer" in str(ask(keyserver, "list").exception)
