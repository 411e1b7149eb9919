"""Each program on Windows, with its peers on Linux, judged by what the device got."""

import contextlib

import pytest

from tests.support.master import read, registers, write
from tests.support.plant import run as run_on_linux
from tests.support.tools import HOST, until
from tests.support.traffic import Writer
from tests.windows.plant import run

PATIENT = {"timeout": 30}
NAMES = ("hmi", "plc1", "keyserver")


def rotate_under_load(plant, device, names):
    def rotated():
        files = {name: [p.name for p in (plant.path / name).glob("private-*")] for name in names}
        return all(found == ["private-2.pem"] for found in files.values())

    with contextlib.ExitStack() as stack:
        writers = [stack.enter_context(Writer(plant.ports["hmi"], address)) for address in range(8)]
        for writer in writers:
            writer.wait_for_more(3)
        for name in names:
            plant.cli("rotate", name)
        until(rotated, 180, "the rotations")
        for writer in writers:
            writer.wait_for_more(3)
    for writer in writers:
        assert writer.failures == {}
        writer.check_against(device)
    return sum(len(writer.outcomes) for writer in writers)


def stop_cleanly(process):
    assert process.stop() == 0, process.log()
    assert process.lines()[-1]["event"] == "stopped"
    assert list((process.keys / "run").iterdir()) == []


@pytest.mark.quick
def test_a_windows_client_loses_no_write_while_its_key_rotates(plant, device):
    plant.on_windows = {"hmi"}
    plant.start_all({"url": device.url, **PATIENT}, PATIENT)
    rotate_under_load(plant, device, ["hmi"])
    stop_cleanly(plant.client)


@pytest.mark.parametrize("name", NAMES)
def test_no_signed_write_is_lost_or_repeated_while_all_keys_rotate(plant, device, name):
    plant.on_windows = {name}
    plant.start_all({"url": device.url, **PATIENT}, PATIENT, client={"sign_writes": True})
    sent = rotate_under_load(plant, device, NAMES)
    (trust := plant.path / "trust").write_text(plant.cli("export-keys").stdout)
    for process in (plant.client, plant.server, plant.keyserver):
        stop_cleanly(process)
    assert len(plant.audit(event="write")) == len(device.writes) == sent
    for verify in (run, run_on_linux):
        verify("modware", "audit", "verify", plant.path / "plc1", "--trust", trust)


def test_the_commands_of_the_manual_make_a_plant_on_windows(plant, device):
    plant.on_windows = set(NAMES)
    address = {name: f"{HOST}:{plant.ports[name]}" for name in NAMES}
    plant.cli("init", "--address", address["keyserver"])
    tokens = {
        "plc1": plant.cli("enroll", "plc1", "--role", "server", "--address", address["plc1"]),
        "hmi": plant.cli("enroll", "hmi", "--role", "client"),
    }
    plant.cli("allow", "hmi", "plc1", "--access", "write")
    serve = ("keyserver", "serve", "--dir", plant.directory, "--listen", address["keyserver"])
    plant.spawn("keyserver", serve, plant.directory)
    for name, enrolled in tokens.items():
        token = max(enrolled.stdout.split(), key=len)
        run("modware", "join", token, "--keys", plant.path / name)
    plant.start_server({"url": device.url, **PATIENT})
    plant.wait_for_session(client := plant.start_client(PATIENT))
    assert plant.master().ask(write(0, 7)) == write(0, 7)
    assert device.writes == [write(0, 7)]

    for name in tokens:
        run("modware", "check", "--strict", "--config", plant.path / f"{name}.toml")
    assert "client hmi, version" in run("modware", "status", "--keys", client.keys).stdout
    moved = plant.client_config({"listen": f"{HOST}:{plant.ports['moved']}", **PATIENT})
    assert run("modware", "reload", "--config", moved).stdout.endswith(": applied\n")
    assert plant.master("moved").ask(read()) == registers(7)

    plant.cli("backup", backup := plant.path / "backup.json")
    run("keyserver", "restore", backup, "--dir", plant.path / "restored")
    assert "plc1" in run("keyserver", "list", "--dir", plant.path / "restored").stdout
    plant.cli("revoke", "hmi", "--wait", "60")
    assert plant.master("moved").ask(write(0, 8))[0] == 0x86
    assert device.writes == [write(0, 7)]


def test_a_second_server_cannot_share_the_audit_log_until_the_first_is_dead(plant, device):
    plant.on_windows = {"plc1"}
    plant.enroll_pair()
    first = plant.start_server(device.url)
    file = plant.server_config(device.url, listen=f"{HOST}:{plant.ports['second']}")
    assert (
        "another server writes to"
        in run("modware", "server", "--config", file, check=False, timeout=60).stderr
    )
    first.kill()
    plant.start_server(device.url)


def test_errors_of_sockets_are_in_words(plant, device):
    plant.enroll_pair()
    file = plant.client_config({"listen": f"{HOST}:{device.port}"})
    taken = run("modware", "client", "--config", file, check=False).stderr
    refused = run("modware", "check", "--keys", plant.path / "hmi", check=False).stdout
    assert "stop the program that holds the port" in taken and "Unknown error" not in taken
    assert "refused" in refused


def test_an_open_keys_directory_is_refused_with_the_fix(plant):
    plant.enroll_pair()
    (plant.path / "hmi").chmod(0o755)  # which wine shows as an entry for Everyone
    done = run("modware", "client", "--config", plant.client_config(), check=False, timeout=60)
    assert done.returncode == 1
    assert "hmi is open to Everyone; run: icacls " in done.stderr
    assert done.stderr.endswith("/remove:g *S-1-1-0\n")


def test_the_demo_runs():
    assert "Read back   registers 0-3: 1234 0 0 0" in run("modware", "demo", timeout=170).stdout
