"""A server under the real journald, whose audit entries reach a SIEM through the real rsyslog."""

import json
import socket
import subprocess
from pathlib import Path

import pytest

from tests.support.master import failure, write
from tests.support.plant import command
from tests.support.tools import HOST, need, need_root, until

RECIPE = Path(__file__).parents[2] / "deploy" / "rsyslog" / "modware.conf"


class Journal:
    """A journald in a mount namespace, with a /run of its own."""

    def __init__(self, plant):
        need_root("a mount namespace")
        self._cleanup, daemon = plant.cleanup, need("systemd-journald", "/lib/systemd")
        (plant.path / "machine-id").write_text("1" * 32 + "\n")
        settings = "[Journal]\\nStorage=volatile\\nForwardToSyslog=yes\\nReadKMsg=no\\nAudit=\\n"
        script = f"""
            mount -t tmpfs none /run && mkdir -p /run/systemd/journal /run/systemd/journald.conf.d
            printf '{settings}' > /run/systemd/journald.conf.d/test.conf
            mount --bind {plant.path}/machine-id /etc/machine-id && exec {daemon}
        """
        pid = self.start(need("unshare"), "--mount", "--net", "sh", "-ec", script).pid
        self.run_directory = Path(f"/proc/{pid}/root/run")
        self.inside = (need("nsenter"), f"--mount=/proc/{pid}/ns/mnt", f"--wd={Path.cwd()}")
        until((self.run_directory / "systemd/journal/stdout").exists, what="journald")

    def start(self, *words):
        process = self._cleanup.enter_context(subprocess.Popen(words, stdin=subprocess.DEVNULL))
        self._cleanup.callback(process.kill)
        return process

    def messages(self, priority):
        words = (
            *self.inside,
            need("journalctl"),
            "--identifier=modware",
            "-o",
            "cat",
            "-p",
            priority,
        )
        return subprocess.run(words, capture_output=True, text=True, timeout=60).stdout


@pytest.mark.parametrize("style", ["console", "json"])
def test_lines_carry_their_priority_and_audit_entries_reach_the_siem(plant, device, style):
    journal = Journal(plant)
    siem = plant.cleanup.enter_context(socket.create_server((HOST, plant.ports["siem"])))
    forward = f'target="{HOST}" port="{plant.ports["siem"]}"'
    (plant.path / "rsyslog.conf").write_text(
        f'global(workDirectory="{plant.path}")\n'
        'module(load="imuxsock" SysSock.Name="/run/systemd/journal/syslog")\n'
        + RECIPE.read_text().replace('target="192.0.2.9" port="514"', forward)
    )
    journal.start(
        *journal.inside, need("rsyslogd"), "-n", "-iNONE", "-f", plant.path / "rsyslog.conf"
    )
    until((journal.run_directory / "systemd/journal/syslog").exists, what="rsyslog")

    plant.enroll_pair(None)
    plant.allow(addresses=["0-9"])
    plant.start_keyserver()
    config = plant.server_config(device.url, audit={"copy_to_log": True})
    logged = (*journal.inside, need("systemd-cat"), "--identifier=modware")
    words = ("modware", "server", "--config", config, "--log-format", style)
    journal.start(*logged, *command(*words))
    plant.wait_for_session(plant.start_client())
    master = plant.master()
    assert master.ask(write(3, 77)) == write(3, 77)
    assert master.ask(write(500, 1)) == failure(write(500, 1), 1)

    warnings = until(lambda: "no rule" in (found := journal.messages("warning")) and found)
    assert "listening" not in warnings and "listening" in journal.messages("info")
    assert "no rule" not in journal.messages("err") and "<4>" not in warnings
    subprocess.run([*logged, *command("modware", "server", "--keys", "none")], timeout=60)
    until(lambda: "error: give --keys" in journal.messages("err"))

    siem.settimeout(60)
    with siem.accept()[0] as connection, connection.makefile() as lines:
        connection.settimeout(60)
        got = [json.loads("{" + next(lines).partition("{")[2]) for _ in range(4)]
    got = [each.get("entry", each) for each in got]
    assert [each["event"] for each in got] == ["start", "session", "write", "refusal"]
    [stored] = until(lambda: plant.audit(event="write"))
    assert got[2].pop("server") == "plc1" and got[2].pop("time")
    assert got[2].items() <= stored.items() and got[2]["pdu"] == write(3, 77).hex()


def test_audit_entries_are_copied_at_any_level_and_only_the_journal_gets_priorities(plant, device):
    plant.enroll_pair()
    env = {"MODWARE_LOG_LEVEL": "error", "JOURNAL_STREAM": "1:2"}
    server = plant.start_server(device.url, audit={"copy_to_log": True}, env=env)
    assert server.logged("audit")["entry"]["event"] == "start"
    assert "listening" not in server.log()
