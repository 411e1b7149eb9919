"""A user's own playbook, with the collection installed by ansible-galaxy and no checkout.

Each test starts where the one before it stopped.
"""

import base64
import http.client
import json
import secrets
import ssl

import pytest
import yaml

from tests.deployment.lab.hosts import (
    CONTROL,
    INDEX_FOR_PIP,
    MASTER,
    PLC,
    Lab,
    changed,
    connect,
    each,
    polls,
    private_keys,
)
from tests.support import postgres
from tests.support.certificates import Authority
from tests.support.device import ScriptedDevice
from tests.support.master import failure, read, registers, write
from tests.support.tools import until

PASSPHRASE, NEXT_PASSPHRASE, PASSWORD = (secrets.token_hex() for _ in range(3))
BACKUPS = "/var/lib/modware-keyserver-backups"
OURS = "find /etc /opt /usr/local /var/lib -name '*modware*' -prune; getent passwd | grep modware"
PLAYBOOK = f"""
- hosts: modware_keyserver
  become: true
  gather_facts: false
  roles: [modware.modware.keyserver]

- hosts: modware_servers
  become: true
  gather_facts: false
  roles:
    - role: modware.modware.server
      modware_server_firewall: true
      modware_server_settings: {{learn: true, audit: {{copy_to_log: true}}}}
      modware_server_streams:
        - {{name: s7, url: "tcp://{PLC}:102"}}
        - {{name: tools, url: "tcp://{PLC}:102"}}

- hosts: modware_clients
  become: true
  gather_facts: false
  tasks:
    - ansible.builtin.import_role: {{name: modware.modware.client}}
    - ansible.builtin.debug: {{msg: "own task on {{{{ inventory_hostname }}}}"}}
"""


class Database(postgres.Postgres):
    """On the control node, where the hosts can reach it."""

    def start(self):
        with (self._path / "data/pg_hba.conf").open("a") as rules:
            rules.write("host all all 192.0.2.0/24 scram-sha-256\n")
        super().start()


@pytest.fixture(scope="module")
def lab():
    lab = Lab()
    with lab.field.inside():
        lab.other_port = ScriptedDevice(102, PLC)
    lab.other_port.memory[0] = 102
    home = lab.write_inventory().parent
    (home / "ansible.cfg").write_text("[defaults]\ninterpreter_python = auto_silent\n")
    lab.environment |= {"ANSIBLE_CONFIG": str(home / "ansible.cfg"), "ANSIBLE_PIPELINING": "1"}
    lab.run("ansible-galaxy", "collection", "install", *lab.work.glob("modware-modware-*.tar.gz"))
    lab.own = home / "own.yml"
    lab.own.write_text(PLAYBOOK)
    Authority(home).issue("console")

    lab.variables()["modware_pip_environment"] = INDEX_FOR_PIP
    lab.variables()["modware_rules"].append({"client": "hmi", "server": "plc1", "stream": "s7"})
    in_line = {"listen": "0.0.0.0:5023", "destination": f"{PLC}:102", "allow_from": [MASTER]}
    lab.variables("hmi")["modware_client_streams"] = [in_line | {"server": "plc1", "name": "s7"}]
    # The KeyServer's host is also a vendor's laptop, which has a stream and no rule at all.
    lab.inventory["modware_clients"]["hosts"]["keys"] = None
    lab.variables("keys").update(
        modware_client_name="laptop",
        modware_client_streams=[{"listen": "127.0.0.1:102", "server": "plc1", "name": "tools"}],
        modware_keyserver_passphrase=PASSPHRASE,
        modware_keyserver_backups=2,
        modware_keyserver_console=True,
        modware_keyserver_console_listen="0.0.0.0:5080",
        modware_keyserver_console_hosts=["keys.example"],
        modware_keyserver_console_cert="console.pem",
        modware_keyserver_console_key="console.key",
        modware_keyserver_console_password=PASSWORD,
    )
    return lab


@pytest.fixture(scope="module")
def url(lab):
    """Of an empty database."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(postgres, "HOST", CONTROL)
        with lab.control.inside():
            database = Database()
            name = database.new_database()
        with database:
            yield database.url(name)


def page(lab, password=PASSWORD, path="/proxies"):
    """The status and text of a page of the console."""
    trusting = ssl.create_default_context(cafile=lab.own.with_name("ca.pem"))
    trusting.check_hostname = False
    login = base64.b64encode(f"admin:{password}".encode()).decode()
    with lab.control.inside():
        browser = http.client.HTTPSConnection(lab.keys.address, 5080, timeout=60, context=trusting)
        headers = {"Host": "keys.example:5080", "Authorization": f"Basic {login}"}
        browser.request("GET", path, headers=headers)
        reply = browser.getresponse()
        return reply.status, reply.read().decode()


def carries(where, host):
    """Whether a connection to port 102 there ends at the PLC."""
    try:
        master = connect(where, host, 102)
        return master is not None and master.ask(read()) == registers(102)
    except ConnectionError:
        return False


def assert_no_secret_was_shown(lab):
    """sudo logs each command line that it is given, and systemd the command of each unit."""
    logs = lab.output + "".join(h.sh("journalctl --all --output verbose") for h in lab.hosts)
    key = lab.keys.sh("cat /var/lib/modware-keyserver/private-*.pem").splitlines()[5]
    for secret in (PASSPHRASE, NEXT_PASSPHRASE, PASSWORD, postgres.PASSWORD, key, "mw1_"):
        assert secret not in logs


def test_a_preview_on_empty_hosts_shows_the_files_and_makes_none(lab):
    output = lab.play("--check", "--diff", playbook=lab.own)
    for words in ('+name = "s7"', "join as laptop", "+KEEP=2", "own task on hmi"):
        assert words in output
    assert [host.sh(OURS, check=False) for host in lab.hosts] == [""] * 3


def test_one_run_sets_up_routes_and_streams_behind_the_firewall(lab):
    lab.play("-vvv", "--diff", playbook=lab.own)
    assert polls(lab)
    assert until(lambda: carries(lab.office, PLC))
    assert not carries(lab.control, PLC) and not carries(lab.plc1.net, PLC)
    assert_no_secret_was_shown(lab)


def test_a_host_with_two_roles_reports_both(lab):
    reported = json.loads(lab.keys.sh("modware status --json || :"))
    assert sorted(process["role"] for process in reported) == ["client", "keyserver"]


def test_a_timed_rule_opens_the_vendors_stream_and_outlasts_a_run_that_changes_nothing(lab):
    assert not carries(lab.keys.net, "127.0.0.1")
    lab.keys.sh("keyserver allow laptop plc1 --stream tools --for 2h")
    assert until(lambda: carries(lab.keys.net, "127.0.0.1"), 60)
    assert changed(lab.play(playbook=lab.own)) == 0
    assert carries(lab.keys.net, "127.0.0.1")


def test_the_server_learns_and_copies_its_audit_log_to_the_journal(lab):
    with lab.hmi.master() as master:
        assert master.ask(write(107, 1)) == write(107, 1)
    until(
        lambda: "107" in lab.plc1.sh("modware learn --keys /var/lib/modware-server", check=False),
        90,
    )
    assert "06006b0001" in lab.plc1.sh("journalctl --unit modware-server")


def test_the_console_follows_the_database_across_a_crash_of_the_keyserver(lab):
    assert page(lab, "wrong")[0] == 401
    assert "laptop" in page(lab)[1]
    before = lab.keys.property("console", "InvocationID")
    lab.keys.sh(f"kill -KILL {lab.keys.property('keyserver', 'MainPID')}")
    until(lambda: lab.keys.property("console", "InvocationID") != before, 60)
    until(lambda: lab.keys.property("console", "ActiveState") == "active", 60)
    lab.keys.sh("keyserver enroll newcomer --role client >/dev/null")
    until(lambda: "newcomer" in page(lab)[1])
    lab.keys.sh("keyserver remove newcomer")


def test_the_console_can_read_no_key_or_passphrase_and_cannot_write_the_database(lab):
    lab.keys.sh("systemctl start modware-keyserver-backup")
    console, keyserver = (lab.keys.property(s, "MainPID") for s in ("console", "keyserver"))
    uid, gid = (lab.keys.sh(f"id {flag} modware-keyserver") for flag in ("-u", "-g"))
    outside = "runuser --user modware-keyserver --"
    # The kernel takes the capabilities that entering a namespace gives when the command starts.
    inside = f"nsenter --target {console} --user --mount --setuid {uid} --setgid {gid}"
    lab.keys.sh(f"{inside} cat /var/lib/modware-keyserver/keyserver.json")
    for attempt in (
        "cat /var/lib/modware-keyserver/private-1.pem",
        "cat /etc/modware/passphrase",
        f"ls {BACKUPS}",
        f"cat /proc/{keyserver}/root/etc/modware/passphrase",
        "test -w /var/lib/modware-keyserver/keyserver.db",
    ):
        lab.keys.sh(f"{outside} {attempt} >/dev/null")
        lab.keys.sh(f"! {inside} {attempt} >/dev/null")


def test_backups_are_daily_few_and_encrypted_and_one_restores(lab):
    assert "modware-keyserver-backup.timer" in lab.keys.sh("systemctl list-timers")
    lab.keys.sh(f"touch {BACKUPS}/daily-2001.json {BACKUPS}/daily-2002.json {BACKUPS}/mine.json")
    lab.keys.sh("systemctl start modware-keyserver-backup")
    *daily, mine = lab.keys.sh(f"ls {BACKUPS}").split()
    assert (len(daily), mine) == (2, "mine.json") and "daily-2002.json" not in daily
    (key,) = json.loads(lab.keys.sh(f"cat {BACKUPS}/{daily[-1]}"))["key_files"]
    assert b"ENCRYPTED" in base64.b64decode(key)
    lab.keys.sh(f"keyserver restore {BACKUPS}/{daily[-1]} --dir /root/restored")
    assert "plc1" in lab.keys.sh("keyserver list --dir /root/restored")


def test_the_tag_for_rules_changes_only_rules(lab):
    lab.variables()["modware_rules"].pop(1)
    with lab.trying():
        lab.variables("hmi")["modware_client_routes"][0]["timeout"] = 3
        assert "Removed rule" in lab.play("--tags", "modware_rules", playbook=lab.own)
    assert "timeout" not in lab.hmi.sh("cat /etc/modware/client.toml")
    with lab.hmi.master() as master:
        until(lambda: master.ask(write(100, 1)) == failure(write(100, 1), 1))


def test_one_run_moves_to_postgresql_adds_a_replica_and_changes_the_passphrase(lab, url):
    lab.inventory["modware_keyserver"]["hosts"]["hmi"] = None
    del lab.variables("keys")["modware_keyserver_passphrase"]
    lab.inventory["modware_keyserver"]["vars"] = {
        "modware_keyserver_database": url,
        "modware_keyserver_passphrase": NEXT_PASSPHRASE,
    }
    key = json.loads(lab.keys.sh("keyserver show keyserver --json"))["key"]
    lab.play("-vvv", "--diff", playbook=lab.own)
    shown = json.loads(lab.hmi.sh("keyserver show keyserver --json"))
    assert shown["key"] == key
    assert sorted(shown["addresses"]) == [f"{lab.keys.address}:5020", f"{lab.hmi.address}:5020"]
    assert (lab.keys.root / "etc/modware/passphrase").read_text() == NEXT_PASSPHRASE
    assert "laptop" in page(lab)[1]
    assert polls(lab) and carries(lab.keys.net, "127.0.0.1")
    assert_no_secret_was_shown(lab)
    assert changed(lab.play(playbook=lab.own)) == 0


def test_a_rule_is_taken_away_through_the_new_replica_while_the_first_is_down(lab):
    lab.keys.sh("systemctl stop modware-keyserver")
    lab.hmi.sh("keyserver deny laptop plc1")
    until(lambda: not carries(lab.keys.net, "127.0.0.1"), 90)
    lab.keys.sh("systemctl start modware-keyserver")


def test_uninstalling_one_role_leaves_the_other_on_that_host(lab):
    play = {"hosts": "keys", "become": True, "gather_facts": False}
    role = {"role": "modware.modware.client", "modware_state": "absent"}
    lab.own.with_name("retire.yml").write_text(yaml.safe_dump([play | {"roles": [role]}]))
    before = lab.keys.property("keyserver", "InvocationID")
    lab.play(playbook=lab.own.with_name("retire.yml"))
    assert lab.keys.property("client", "ActiveState") == "inactive"
    assert lab.keys.property("keyserver", "InvocationID") == before
    assert [p["role"] for p in json.loads(lab.keys.sh("modware status --json"))] == ["keyserver"]


def test_an_uninstalled_host_keeps_its_keys_and_comes_back_with_them(lab):
    before = private_keys(lab)
    lab.play("--limit", "plc1", "-e", "modware_state=absent", playbook=lab.own)
    assert lab.plc1.sh("find /etc /opt /usr/local -name '*modware*'; nft list tables") == ""
    assert each(lab, "ActiveState") == ["active", "inactive", "active"]
    lab.play("--limit", "plc1", playbook=lab.own)
    assert private_keys(lab) == before
    assert polls(lab)


def test_uninstalling_with_the_keys_leaves_only_the_users_own_unit(lab):
    own_unit = "etc/systemd/system/modware-backup.service"
    (lab.keys.root / own_unit).write_text("[Service]\nExecStart=/bin/true\n")
    flags = ("-e", "modware_state=absent", "-e", "modware_remove_keys=true")
    lab.play(*flags, playbook="modware.modware.site")
    assert [host.sh(OURS, check=False) for host in lab.hosts] == [f"/{own_unit}", "", ""]
    assert changed(lab.play(*flags, playbook="modware.modware.site")) == 0
