"""A plant that the release's own playbook has set up is upgraded while a master polls it.

Each test starts where the one before it stopped.
"""

import contextlib
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from modware import __version__
from tests.deployment.lab.hosts import Lab, changed, connect, each, private_keys, versions
from tests.deployment.lab.wheels import RELEASE, altered
from tests.support.master import failure, read, registers, write
from tests.support.tools import until

RELEASED = "0.1.0"
OWN_UNIT = "[Service]\nType=oneshot\nExecStart=/bin/touch /root/backed-up\n"
FILES = "cd /etc; find modware systemd/system/modware* -type f | sort | xargs sha256sum"
CRASHES = "\nasync def _crash(self):\n    raise OSError('a bug')\nKeyServer.start = _crash\n"
SWALLOWS_REQUESTS = "\nLine.submit = lambda self, job: None\n"


class Poller(threading.Thread):
    """A master that, like an HMI, connects again whenever it has to."""

    def __init__(self, lab):
        super().__init__(daemon=True)
        self._lab, self._answers = lab, 0

    def run(self):
        while True:
            with contextlib.suppress(OSError):
                if master := connect(self._lab.hmi.net, "127.0.0.1"):
                    with master:
                        while master.ask(read()) == registers(0):
                            self._answers += 1
                            time.sleep(0.2)
            time.sleep(0.2)

    def is_served(self):
        before = self._answers
        return until(lambda: self._answers > before + 2, 60)


@pytest.fixture(scope="module")
def lab():
    lab = Lab()
    lab.variables()["modware_wheelhouse"] = str(lab.work / f"{RELEASE}.tar")
    lab.play(playbook=lab.work / RELEASE / "deploy/ansible/site.yml")
    (lab.keys.root / "etc/systemd/system/modware-backup.service").write_text(OWN_UNIT)
    lab.poller, lab.first_keys = Poller(lab), private_keys(lab)
    lab.poller.start()
    return lab


def test_the_release_runs_and_breaks_a_unit_of_the_users_own(lab):
    assert versions(lab) == [RELEASED] * 3
    assert lab.poller.is_served()
    assert "failed" in lab.keys.sh("timeout 20 systemctl start modware-backup", check=False)
    lab.keys.sh("systemctl stop modware-backup; test ! -e /root/backed-up")


def test_a_preview_of_the_upgrade_touches_nothing(lab):
    before = each(lab, "InvocationID"), [host.sh(FILES) for host in lab.hosts]
    lab.variables()["modware_wheelhouse"] = str(lab.work / "today.tar")
    assert changed(lab.play("--check", "--diff")) > 0
    assert (each(lab, "InvocationID"), [host.sh(FILES) for host in lab.hosts]) == before


def test_a_keyserver_that_crashes_after_migrating_is_rolled_back_and_the_run_stops(lab):
    before = each(lab, "InvocationID")[1:], lab.keys.sh(FILES)
    broken = altered(lab.work, "crashes.tar", "keyserver/replica/service.py", CRASHES)
    output = " ".join(lab.play("-e", f"modware_wheelhouse={broken}", succeeds=False).split())
    assert "a bug" in output and "back on the release before, and works as it did" in output
    assert versions(lab) == [RELEASED] * 3
    assert (each(lab, "InvocationID")[1:], lab.keys.sh(FILES)) == before
    assert "links" in lab.keys.sh(
        "python3 -c \"import sqlite3; print(*sqlite3.connect('/var/lib/modware-keyserver/"
        "keyserver.db').execute('SELECT name FROM sqlite_master'))\""
    )
    saved = json.loads(lab.keys.sh("cat /var/lib/modware-keyserver-backups/before-upgrade.json"))
    assert "links" not in saved["tables"] and len(saved["tables"]["proxies"]) == 2
    allowed = "keyserver allow hmi plc1 --function 5 --wait 20 --dir /var/lib/modware-keyserver"
    assert "Confirmed by hmi, plc1" in lab.keys.sh(allowed)
    assert lab.poller.is_served()


def test_a_server_that_looks_healthy_but_answers_nothing_is_rolled_back(lab):
    before = lab.hmi.property("client", "InvocationID"), lab.plc1.sh(FILES)
    lab.variables()["modware_wheelhouse"] = altered(
        lab.work, "swallows.tar", "modware/server/devices/line.py", SWALLOWS_REQUESTS
    )
    output = " ".join(lab.play("-e", "modware_upgrade_timeout=25", succeeds=False).split())
    assert "no longer carries replies from pump" in output and "works as it did" in output
    assert versions(lab) == [__version__, RELEASED, RELEASED]
    assert (lab.hmi.property("client", "InvocationID"), lab.plc1.sh(FILES)) == before
    lab.plc1.sh("systemctl reload modware-server")  # the release has no `modware reload`
    assert lab.poller.is_served()


def test_an_upgrade_that_a_power_cut_interrupted_is_still_rolled_back(lab):
    status = "/opt/modware/current/bin/modware status --json --keys /var/lib/modware-server"
    with ThreadPoolExecutor() as background:
        cut_off = background.submit(lab.play, "--limit", "plc1", succeeds=False)
        until(lambda: f'"{__version__}"' in lab.plc1.sh(status, check=False), 300)
        lab.plc1.cut_power()
        cut_off.result()
    lab.plc1.wait_for_boot()
    assert versions(lab)[1] == __version__
    lab.play("--limit", "plc1", "-e", "modware_upgrade_timeout=25", succeeds=False)
    assert versions(lab)[1] == RELEASED
    assert lab.poller.is_served()


def test_a_good_release_then_reaches_every_host_and_keeps_keys_and_rules(lab):
    lab.variables()["modware_wheelhouse"] = str(lab.work / "today.tar")
    lab.play()
    assert versions(lab) == [__version__] * 3
    assert private_keys(lab) == lab.first_keys
    assert [len(host.sh("ls /opt/modware/releases").split()) for host in lab.hosts] == [1] * 3
    assert lab.poller.is_served()
    with lab.hmi.master() as master:
        assert master.ask(write(100, 5)) == write(100, 5)
        assert master.ask(write(99, 5)) == failure(write(99, 5), 1)
    assert changed(lab.play()) == 0


def test_the_users_own_unit_works_now(lab):
    lab.keys.sh("systemctl start modware-backup; test -e /root/backed-up")
    for host in lab.hosts:
        host.sh("test ! -e /etc/systemd/system/modware-.service.d")
