"""Services, under wine's service manager. It neither changes accounts nor restarts by itself."""

import json
import re

import pytest

from modware.daemon import monitor
from tests.support.master import Master, write
from tests.support.plant import run as run_on_linux
from tests.support.tools import HOST, need, until
from tests.windows import wine
from tests.windows.plant import run

PATIENT = {"timeout": 30}
_LIST = "from modware.daemon.windows import manager; print(*manager.installed())"


def windows(*words):
    return wine.run([need("wine"), *words])


def ask_python(code):
    done = wine.run(wine.python("-c", code))
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def status_of(name):
    """Its state and its exit code."""
    code = f"import win32serviceutil as u; print(list(u.QueryServiceStatus({name!r})))"
    status = json.loads(ask_python(code))
    return {1: "stopped", 4: "running"}.get(status[1], "changing"), status[3]


@pytest.fixture(autouse=True)
def no_services_left():
    yield
    ask_python(
        "from modware.daemon.windows import manager as m\n"
        "for each in m.installed().items(): m.uninstall(*each)"
    )


def install(file, *flags, check=True):
    return run("modware", "service", "install", "--config", file, *flags, check=check)


def assert_ended_unreported(name):
    """Wine shows the last state that a dead process reported. Windows restarts it unless that was
    "stopped".
    """
    code = (
        "import psutil, win32service as s\n"
        f"service = s.OpenService(s.OpenSCManager(None, None, 1), {name!r}, 4)\n"
        "print(psutil.pid_exists(s.QueryServiceStatusEx(service)['ProcessId']))"
    )
    until(lambda: ask_python(code) == "False", 60)
    assert status_of(name)[0] == "running"


def log_of(keys, name):
    return (keys / "logs" / f"{name}.log").read_text()


def assert_served(plant, device, value):
    def written():
        with Master(plant.ports["hmi"]) as master:
            return master.ask(write(0, value)) == write(0, value)

    until(lambda: monitor.running(plant.path / "hmi"), 120, "the client starting")
    until(written, 120)
    assert device.writes[-1] == write(0, value)


@pytest.mark.quick
def test_a_client_serves_once_it_is_installed_and_stops_cleanly_when_removed(plant, device):
    plant.enroll_pair()
    plant.start_keyserver()
    plant.start_server({"url": device.url, **PATIENT})
    file = plant.client_config(PATIENT)
    assert install(file).stdout.startswith("modware-hmi is running")
    assert_served(plant, device, 1)
    file.write_text("[")
    assert (
        "modware-hmi is removed" in run("modware", "service", "uninstall", "--config", file).stdout
    )
    assert log_of(plant.path / "hmi", "modware-hmi").endswith("stopped\n")
    assert list((plant.path / "hmi" / "run").iterdir()) == []
    with pytest.raises(ConnectionRefusedError):
        plant.master()


def test_three_services_on_one_pc_come_back_after_a_power_cut(plant, device):
    plant.enroll_pair()
    (passphrase := plant.path / "pass phrase").write_text("correct horse")
    passphrase.chmod(0o600)
    plant.cli("passphrase", passphrase)
    plant.data_dir.store.close()
    words = ("keyserver", "service", "install", "--dir", plant.directory)
    assert "passphrase" in run(*words, check=False).stderr
    run(*words, "--listen", f"{HOST}:{plant.ports['keyserver']}", "--passphrase-file", passphrase)
    audit = {"dir": "audit log"}
    install(plant.server_config({"url": device.url, **PATIENT}, audit=audit, key_log="k.keylog"))
    install(plant.client_config(PATIENT), "--name", "Line-2", "--log-format", "json")
    assert_served(plant, device, 1)
    assert run("modware", "reload", "--keys", plant.path / "hmi").stdout.endswith("applied\n")
    settings = windows("reg", "query", r"HKLM\System\CurrentControlSet\Services\Line-2").stdout
    assert re.search(r"ObjectName\s+REG_SZ\s+NT SERVICE\\Line-2", settings)

    wine.power_off()
    assert monitor.running(plant.path / "hmi") == []
    wine.boot()
    assert_served(plant, device, 2)

    windows("net", "stop", "modware-plc1")
    until(lambda: status_of("modware-plc1") == ("stopped", 0), 60)
    assert log_of(plant.path / "plc1", "modware-plc1").endswith("stopped\n")
    run_on_linux("modware", "audit", "verify", plant.path / "audit log")
    unclear = run("modware", "service", "uninstall", check=False).stderr
    assert "give --name Line-2 or modware-plc1" in unclear
    run("modware", "service", "uninstall", "--name", "line-2")
    run("keyserver", "service", "uninstall", "--dir", plant.directory)
    assert ask_python(_LIST) == "modware-plc1"


def test_what_cannot_run_is_refused_and_leaves_no_service(plant, device):
    plant.enroll_pair()

    def refusal(file, *flags):
        done = install(file, *flags, check=False)
        assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1), done
        return done.stderr

    assert "did you mean 'timeout'" in refusal(plant.client_config({"timout": 1}))
    taken = refusal(plant.client_config({"listen": f"{HOST}:{device.port}"}))
    assert "did not start, and is not installed: cannot listen on" in taken
    assert "choose another --name" in refusal(plant.client_config(), "--name", "Spooler")
    (plant.path / "hmi").chmod(0o755)
    assert "is open to Everyone" in refusal(plant.client_config())
    assert ask_python(_LIST) == ""
    foreign = run("modware", "service", "uninstall", "--name", "Spooler", check=False)
    assert "Spooler is no service of `modware`" in foreign.stderr


def test_a_service_that_fails_ends_as_a_crash_which_windows_would_restart(plant):
    plant.enroll_pair()
    (file := plant.client_config()).chmod(0o666)
    assert "WARNING: any user can change" in install(file).stdout
    windows("net", "stop", "modware-hmi")
    until(lambda: status_of("modware-hmi") == ("stopped", 0), 60)
    file.write_text("[")
    windows("sc", "start", "modware-hmi")
    until(lambda: "is not valid TOML" in log_of(plant.path / "hmi", "modware-hmi"), 120)
    assert_ended_unreported("modware-hmi")


def test_a_service_that_hangs_is_ended_as_a_crash(plant):
    (keys := plant.path / "keys").mkdir(0o700)
    ask_python(
        "from pathlib import Path\n"
        "from modware.daemon.windows import manager, plan\n"
        f"keys = Path({wine.windows_path(keys)!r})\n"
        "command = ['tests.windows.inside.hanging', str(keys)]\n"
        "manager.install(plan.ServicePlan('hanging', command, keys, keys))"
    )
    (keys / "hang").touch()
    until(lambda: "has hung" in log_of(keys, "hanging"), 60)
    assert_ended_unreported("hanging")
