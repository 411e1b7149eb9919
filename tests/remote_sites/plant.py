"""A plant across a `Wan`: the KeyServer, clients and masters at the centre, a server at the site.

The thread that enters it works inside the centre's namespace until it leaves.
"""

import contextlib
import json
import signal
import sys
import threading
import time
from pathlib import Path

from keyserver.cli import keyserver
from modware.protocol import limits
from tests.support.device import ScriptedDevice
from tests.support.master import Master, failure, read
from tests.support.plant import Plant, Process, run
from tests.support.wan import CENTRE, SITE, Wan

_MIGRATING = threading.Lock()  # Alembic keeps its state in globals


def eventually(condition, seconds, what):
    """As `until`, but it asks seldom: these waits are long, and many run side by side."""
    give_up = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up, f"never happened: {what}"
        time.sleep(0.2)
    return value


def is_outage(request, reply):
    return reply in (failure(request, 0x0A), failure(request, 0x0B))


class Proxy(Process):
    """A process that stays in one namespace, through restarts too."""

    def __init__(self, namespace, *arguments, **options):
        self._namespace = namespace
        super().__init__(*arguments, **options)

    def start(self):
        with self._namespace.inside():
            return super().start()

    def status(self):
        with self._namespace.inside():
            return super().status()

    def rekey_often(self):
        """From now on at the plant's `key_age`, on the sessions that this end began."""
        self.signal(signal.SIGUSR2)

    def sessions_opened(self):
        return len(self.lines("session opened"))


class RemotePlant(Plant):
    def __init__(self, path, wan):
        super().__init__(path)
        self.wan, self.link, self.packets = wan, wan.link, wan.link.packets
        self.key_age, self.clock_drift = limits.SESSION_AGE, limits.CLOCK_DRIFT
        """For the processes that are started later: see hurried.py."""

    def __enter__(self):
        self.cleanup.enter_context(self.wan.centre.inside())
        with _MIGRATING:
            self.init([f"{CENTRE}:{self.ports['keyserver']}"])
        self.device = self.add_device()
        return self

    def __exit__(self, kind, error, traceback):
        for process in self.processes if error else ():
            error.add_note(f"--- log of {process.name}\n{process.log()[-4000:]}")
        super().__exit__()

    def spawn(self, name, words, keys, *, wait=True, **options):
        namespace = self.wan.site if words[1] == "server" else self.wan.centre
        hurried = Path(__file__).with_name("hurried.py")
        prefix = (sys.executable, "-P", hurried, str(self.key_age), str(self.clock_drift))
        log_path = self.path / f"{name}-{len(self.processes)}.log"
        process = Proxy(namespace, name, words, keys, log_path, prefix=prefix, **options)
        self.processes.append(process)
        return process.ready() if wait else process

    def add_device(self, **place):
        with self.wan.site.inside():
            return self.cleanup.enter_context(ScriptedDevice(**place))

    def plain_modbus(self):
        """The control: a master and a device that talk across the link with nothing between."""
        device = self.add_device(host=SITE)
        return self.cleanup.enter_context(Master(device.port, SITE, timeout=120)), device

    def master(self, name="hmi"):
        return self.cleanup.enter_context(Master(self.ports[name], timeout=120))

    def administer(self, *words):
        """As `cli`, but without the CPU time that a new process takes."""
        with _MIGRATING:
            keyserver.main([*map(str, (*words, "--dir", self.directory))], standalone_mode=False)

    def address(self, host=SITE):
        """The flag for the server's port there."""
        return "--address", f"{host}:{self.ports['plc1']}"

    def enroll_site(self, *flags, clients=("hmi",)):
        """The server plc1, with a keys directory that is carried to it, and its clients."""
        self.administer("enroll", "plc1", "--role", "server", "--out", self.path / "plc1", *flags)
        self.enroll_clients(*clients)

    def enroll_clients(self, *names):
        for name in names:
            self.enroll(name, "client")
            self.allow(name)

    def start_keyserver(self, **options):
        listen = f"{CENTRE}:{self.ports['keyserver']}"
        words = ("keyserver", "serve", "--dir", self.directory, "--listen", listen)
        return self.spawn("keyserver", words, self.directory, **options)

    def start_server(self, devices=None, **top):
        listen = f"0.0.0.0:{self.ports['plc1']}"
        return super().start_server(devices or self.device.url, listen=listen, **top)

    def start(self, route=None, devices=None, server=None, client=None):
        self.keyserver = self.start_keyserver()
        self.server = self.start_server(devices, wait=False, **server or {})
        self.client = self.start_client(route, **client or {})
        self.server.ready()

    def served(self, name="hmi", seconds=60):
        """A master of that client, once the device has answered it."""
        master = self.master(name)
        eventually(lambda: not is_outage(read(), master.ask(read())), seconds, f"{name} served")
        return master

    def listed(self, name):
        """As `keyserver show` has it."""
        return json.loads(self.cli("show", name, "--json").stdout)

    def check(self, name):
        """The report of `modware check` on that proxy's own machine."""
        with (self.wan.site if name == "plc1" else self.wan.centre).inside():
            config = self.path / f"{name}.toml"
            return json.loads(
                run("modware", "check", "--config", config, "--json", check=False).stdout
            )


@contextlib.contextmanager
def remote_plant(path, nature, seed=1):
    with Wan(nature, seed) as wan, RemotePlant(path, wan) as plant:
        yield plant
