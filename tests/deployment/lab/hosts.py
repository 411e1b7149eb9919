"""The lab's plant. It has the addresses of deploy/ansible/inventory.example.yml.

   master ------- hmi ---+--- plc1 ------- PLC
203.0.113.5   192.0.2.30 | 192.0.2.20  198.51.100.50
              keys ------+------ the control node
           192.0.2.10              192.0.2.1
"""

import contextlib
import functools
import http.server
import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import yaml

from tests.deployment.lab import cgroups
from tests.support.device import ScriptedDevice
from tests.support.master import Master, read, registers
from tests.support.netns import Namespace
from tests.support.tools import until

ROOT = Path(__file__).resolve().parents[3]
ANSIBLE = ROOT / "deploy/ansible"
OLD_VERSION = "0.0.1"
CONTROL, MASTER, PLC = "192.0.2.1", "203.0.113.5", "198.51.100.50"
HOSTS = {"keys": "192.0.2.10", "plc1": "192.0.2.20", "hmi": "192.0.2.30"}
INDEX = f"http://{CONTROL}:8000/"
INDEX_FOR_PIP = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": INDEX, "PIP_TRUSTED_HOST": CONTROL}
SERVICES = ("keyserver", "server", "client")  # in the order of the hosts
# `make lab` hands its own ARGS down in these, and `make deploy` would take them for its own.
_FROM_MAKE = ("ARGS", "MAKEFLAGS", "MAKELEVEL", "MAKEOVERRIDES", "MFLAGS")
_RUN = Path("/run/lab")
_REBOOT = 133  # systemd-nspawn's exit status when its container asks for one


def _run(*words):
    subprocess.run([*map(str, words)], check=True, stdout=subprocess.DEVNULL)


def changed(output):
    return sum(map(int, re.findall(r"changed=(\d+) +unreachable", output)))


def connect(where, host, port=502):
    """None if it is refused."""
    with where.inside(), contextlib.suppress(ConnectionRefusedError):
        return Master(port, host)


def each(lab, name):
    return [host.property(s, name) for host, s in zip(lab.hosts, SERVICES, strict=True)]


def private_keys(lab):
    pairs = zip(lab.hosts, SERVICES, strict=True)
    return [host.sh(f"cat /var/lib/modware-{service}/private-*") for host, service in pairs]


def versions(lab):
    """Of the running processes."""
    asked = "modware status --json --keys /var/lib/modware-{} || :"
    answers = (host.sh(asked.format(s)) for host, s in zip(lab.hosts, SERVICES, strict=True))
    return [json.loads(answer)[0]["version"] for answer in answers]


def polls(lab):
    with until(lambda: connect(lab.hmi.net, "127.0.0.1"), 60) as master:
        lab.plc.memory[7] += 1
        return master.wait_until_served(seconds=60).ask(read(7)) == registers(lab.plc.memory[7])


class Host:
    def __init__(self, name, control):
        self.name, self.address, self._control = name, HOSTS[name], control
        self.net, self.root = Namespace(), _RUN / name / "root"
        self._group = f"{os.environ['LAB_CGROUP']}/{name}"
        upper, work = _RUN / name / "upper", _RUN / name / "work"
        for directory in (self.root, upper, work):
            directory.mkdir(parents=True)
        layers = f"lowerdir={os.environ['LAB_TREE']},upperdir={upper},workdir={work}"
        _run("mount", "-t", "overlay", "-o", layers, "overlay", self.root)
        _run("chroot", self.root, "useradd", "--create-home", "--password", "*", "admin")
        (self.root / "home/admin/.ssh").mkdir()
        for path, text in {
            "home/admin/.ssh/authorized_keys": (_RUN / "id.pub").read_text(),
            "etc/sudoers.d/admin": "admin ALL=(ALL) NOPASSWD: ALL\n",
            "etc/hostname": name,
            "etc/hosts": f"127.0.0.1 localhost {name}\n",
            "etc/resolv.conf": "",
        }.items():
            (self.root / path).write_text(text)

    def power_on(self):
        command = [
            *cgroups.make(self._group),
            *("systemd-nspawn", "--boot", "--register=no", "--keep-unit", "--console=passive"),
            *(f"--directory={self.root}", f"--machine={self.name}", "--resolv-conf=off"),
            *(f"--network-namespace-path={self.net.path}", "--capability=CAP_NET_ADMIN"),
            *("--link-journal=no", "--quiet"),
        ]
        with (_RUN / f"{self.name}.log").open("ab") as log:
            self._nspawn = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )

    def wait_for_boot(self):
        def answers():
            assert self._nspawn.poll() is None, (_RUN / f"{self.name}.log").read_text()
            with self._control.inside(), socket.socket() as probe:
                return probe.connect_ex((self.address, 22)) == 0

        until(answers, 120, f"sshd on {self.name}")
        until(lambda: "running" in self.sh("systemctl is-system-running", check=False), 120)

    def reboot(self):
        self.sh("systemctl reboot", check=False)
        assert self._nspawn.wait(120) == _REBOOT
        self._start_again()

    def cut_power(self):
        children = Path(f"/proc/{self._nspawn.pid}/task/{self._nspawn.pid}/children")
        for init in children.read_text().split():
            os.kill(int(init), signal.SIGKILL)
        self._nspawn.wait(120)
        self._start_again()

    def _start_again(self):
        cgroups.remove(self._group)
        self.net.run("nft", "flush", "ruleset")  # the namespace outlives a boot; a kernel does not
        self.power_on()

    def renumber(self, address):
        """Nobody is told, and the old address answers no more."""
        self.net.ip(f"address del {self.address}/24 dev eth0")
        self.net.address("eth0", f"{address}/24")
        self.address = address

    def sh(self, script, check=True):
        """As root, over SSH. Returns all that it printed."""
        with self._control.inside():
            done = subprocess.run(
                ["ssh", self.address, "sudo", "sh", "-e"],
                input=script, text=True, timeout=180,
                stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
            )  # fmt: skip
        assert done.returncode == 0 or not check, done.stdout
        return done.stdout.strip()

    def property(self, service, name):
        return self.sh(f"systemctl show --value --property {name} modware-{service}")

    def master(self, port=502):
        """It has polled once, since the client drops a connection that never asks anything."""
        with self.net.inside():
            return Master(port).wait_until_served(seconds=60)


class _Index(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


class Lab:
    """It is never taken down: see __main__."""

    def __init__(self):
        assert os.getpid() == 1, "this changes mounts; start it with `make lab`"
        self.work = Path(os.environ["LAB_WORK"])
        _run("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", "/run")
        _RUN.mkdir()
        self._set_up_ssh()
        self.control, self.field, self.office = Namespace(), Namespace(), Namespace()
        self.hosts = self.keys, self.plc1, self.hmi = [Host(name, self.control) for name in HOSTS]
        self._lay_cables()
        for host in self.hosts:
            host.power_on()
        with self.field.inside():
            self.plc = ScriptedDevice(502, PLC)
        with self.control.inside():
            serving = functools.partial(_Index, directory=self.work / "index")
            index = http.server.ThreadingHTTPServer((CONTROL, 8000), serving)
        threading.Thread(target=index.serve_forever, daemon=True).start()
        self.inventory = yaml.safe_load((ANSIBLE / "inventory.example.yml").read_text())
        self.environment = {
            **{k: v for k, v in os.environ.items() if not k.startswith(("PIP_", *_FROM_MAKE))},
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "ANSIBLE_CONFIG": str(ANSIBLE / "ansible.cfg"),
            "ANSIBLE_HOME": str(_RUN / "ansible"),
            # A kept SSH connection is a file, so it would lead out of this network.
            "ANSIBLE_SSH_CONTROL_PATH_DIR": str(_RUN / "connections"),
            "PIP_CONFIG_FILE": os.devnull,
            "PIP_NO_INDEX": "1",
            "PIP_FIND_LINKS": str(self.work / "index"),
            "LC_ALL": "C.UTF-8",
        }
        self.output = ""
        for host in self.hosts:
            host.wait_for_boot()

    def _set_up_ssh(self):
        _run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", _RUN / "id")
        key = Path(os.environ["LAB_TREE"], "etc/ssh/ssh_host_ed25519_key.pub").read_text()
        (_RUN / "known_hosts").write_text(f"192.0.2.* {key}")
        names = "".join(f"Host {name}\nHostName {address}\n" for name, address in HOSTS.items())
        (_RUN / "ssh_config").write_text(
            f"User admin\nIdentityFile {_RUN}/id\nUserKnownHostsFile {_RUN}/known_hosts\n{names}"
        )
        (_RUN / "bin").mkdir()
        for tool in ("ssh", "scp", "sftp"):  # so that nothing reads or writes ~/.ssh
            wrapper = _RUN / "bin" / tool
            wrapper.write_text(f'#!/bin/sh\nexec /usr/bin/{tool} -F {_RUN}/ssh_config "$@"\n')
            wrapper.chmod(0o755)
        os.environ["PATH"] = f"{_RUN}/bin:{os.environ['PATH']}"

    def _lay_cables(self):
        for host in self.hosts:
            self.control.cable(host.name, host.net)
            host.net.address("eth0", f"{host.address}/24")
        self.control.bridge(*HOSTS)
        self.control.address("br0", f"{CONTROL}/24")
        for host, behind, address in (
            (self.plc1, self.field, PLC),
            (self.hmi, self.office, MASTER),
        ):
            network = address.rpartition(".")[0]
            host.net.cable("eth1", behind)
            host.net.address("eth1", f"{network}.1/24")
            host.net.forward()
            behind.address("eth0", f"{address}/24")
            behind.ip(f"route add default via {network}.1")
            for other in (self.control, self.plc1.net, self.hmi.net):
                if other is not host.net:
                    other.ip(f"route add {network}.0/24 via {host.address}")

    def variables(self, host="all"):
        """That part of the inventory, to change in place."""
        if host == "all":
            return self.inventory["all"]["vars"]
        return next(
            g["hosts"][host] for g in self.inventory.values() if g.get("hosts", {}).get(host)
        )

    @contextlib.contextmanager
    def trying(self):
        """Changes to the inventory are undone afterwards."""
        saved = yaml.safe_dump(self.inventory)
        yield
        self.inventory = yaml.safe_load(saved)

    def write_inventory(self):
        (_RUN / "inventory.yml").write_text(yaml.safe_dump(self.inventory))
        return _RUN / "inventory.yml"

    def play(self, *flags, playbook=ANSIBLE / "site.yml", succeeds=True):
        command = ("ansible-playbook", "-i", self.write_inventory(), playbook, *flags)
        return self.run(*command, succeeds=succeeds)

    def run(self, *command, succeeds=True):
        """On the control node. Returns the output."""
        with self.control.inside():
            done = subprocess.run(
                command, env=self.environment, text=True, stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
            )  # fmt: skip
        self.output += done.stdout
        (ROOT / f"build/lab/{os.environ['LAB_STORY']}.log").write_text(self.output)
        assert (done.returncode == 0) == succeeds, done.stdout[-6000:]
        return done.stdout


if __name__ == "__main__":
    lab = Lab()
    for host in lab.hosts:  # in place of the internet
        settings = f"[global]\nno-index = yes\nfind-links = {INDEX}\ntrusted-host = {CONTROL}\n"
        (host.root / "etc/pip.conf").write_text(settings)
    print(f"{__doc__}\nTry `make deploy INVENTORY=deploy/ansible/inventory.example.yml`, and then")
    print("`ssh plc1`. A wheelhouse is in $LAB_WORK/today.tar. `exit` ends it all.", flush=True)
    with lab.control.inside():
        sys.exit(subprocess.call([os.environ.get("SHELL", "sh")], env=lab.environment))
