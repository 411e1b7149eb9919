"""A simulated plant, in an operator's terms. Every box is a host of its own name."""

import contextlib
import itertools
import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.support.simulation import equipment
from tests.support.simulation.timeline import DAY
from tests.support.simulation.world import World

KEYSERVER = "keyserver"
PORT = 5020
_DEVICE_PORT, _FIRST_ROUTE_PORT, _METRICS_PORT = 502, 5100, 9520
_IN_MEMORY = "/dev/shm"  # where the product's many fsyncs cost nothing
_SETTLE = 5.0  # enough for a rotation in which nobody is away
_SLACK = 1.0  # well under the 3 and 4 s of silence after which the product gives up on a peer


class Write(NamedTuple):
    acknowledged: bool
    """To the master."""
    reached_device: bool


class Fleet:
    """A context manager. It begins with a running KeyServer on which nothing is enrolled.

    Every client has a route to each of `servers`, and each of those has one device.
    """

    def __init__(self, servers=("plc1", "plc2"), seed=0):
        self.servers, self.world = servers, World(seed)
        self.network, self.timeline = self.world.network, self.world.timeline
        self.devices = {server: equipment.Device() for server in servers}
        self.route_timeout = 1.5
        """For clients that start from now on."""
        self._running, self._masters = {}, {}
        self._serial, self._values = itertools.count(1), itertools.cycle(range(1, 65536))

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            parent = _IN_MEMORY if os.access(_IN_MEMORY, os.W_OK) else None
            self.path = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=parent)))
            stack.enter_context(self.world)
            self._keyserver_directory = self.path / KEYSERVER
            for server, device in self.devices.items():
                loop = self.world.process(f"{server}-device")
                self.network.listen(loop, device.connection, loop.host.ip, _DEVICE_PORT)
            self.keyserver("init", "--address", self.address(KEYSERVER))
            self.start(KEYSERVER)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def keys(self, name):
        return self._keyserver_directory if name == KEYSERVER else self.path / name

    def address(self, name, port=PORT):
        return f"{self.network.host(name).ip}:{port}"

    # The network

    def cut(self, one, other):
        self.network.cut(one, other)

    def heal(self, one, other):
        self.network.heal(one, other)

    def reaches(self, one, other):
        return self.network.reaches(one, other)

    def bytes_between(self, one, other):
        return self.network.bytes_between(one, other)

    # Time

    def run(self, seconds, slack=0.0):
        """With `slack`, timers ring only at its multiples, so that the product polls less."""
        self.timeline.slack = slack
        try:
            self.timeline.run(seconds - slack)
        finally:
            self.timeline.slack = 0.0
        self.timeline.run(slack)  # for the timers that were set meanwhile

    def idle(self, *, minutes=0, hours=0):
        """The cheapest way to let retry delays run out: a virtual hour costs a few seconds."""
        self.run(60 * minutes + 3600 * hours, _SLACK)

    def days_pass(self, days, then=_SETTLE):
        """On every wall clock, in an instant. Sessions and retry delays notice nothing."""
        self.timeline.wall_offset += days * DAY
        self.run(then)

    def set_clock(self, name, days_ahead):
        self.network.host(name).clock_error = days_ahead * DAY

    # Processes

    def is_running(self, name):
        return name in self._running

    def start(self, name, *options):
        assert not self.is_running(name)
        if name == KEYSERVER:
            command = ("keyserver", "serve", "--dir", self.keys(name))
        elif name in self.servers:
            device = f"tcp://{self.address(f'{name}-device', _DEVICE_PORT)}"
            command = ("modware", "server", "--keys", self.keys(name), "--device", device)
        else:
            command = ("modware", "client", "--config", self._client_config(name))
        self._running[name] = self.world.start(name, *command, "--metrics", _METRICS_PORT, *options)

    def _client_config(self, name):
        path = self.path / f"{name}.toml"
        routes = (
            f'[[route]]\nserver = "{server}"\nlisten = "127.0.0.1:{self._route_port(server)}"\n'
            f"timeout = {self.route_timeout}\n"
            for server in self.servers
        )
        path.write_text(f'keys = "{name}"\n{"".join(routes)}')
        return path

    def _route_port(self, server):
        return _FIRST_ROUTE_PORT + self.servers.index(server)

    def stop(self, name):
        if self.is_running(name):
            self.world.stop(self._running.pop(name))

    def kill(self, name, *, power_cut=False):
        """In a power cut its peers get no reset, and notice only the silence."""
        if self.is_running(name):
            self.world.kill(self._running.pop(name), silently=power_cut)

    # The operator

    def try_keyserver(self, *arguments):
        directory = self.keys(KEYSERVER)
        return self.world.command(KEYSERVER, "keyserver", *arguments, "--dir", directory)

    def keyserver(self, *arguments):
        """What a `keyserver` command prints. It must succeed."""
        result = self.try_keyserver(*arguments)
        assert result.status == 0, f"keyserver {arguments}: {result.err}"
        return result.out

    def listed(self):
        """`keyserver list --json`, by name."""
        return {row["name"]: row for row in json.loads(self.keyserver("list", "--json"))}

    def enroll(self, name, *options, start=()):
        """Join with a token into an empty keys directory, and start the proxy."""
        self.kill(name)
        shutil.rmtree(self.keys(name), ignore_errors=True)
        role = ("server", "--address", self.address(name)) if name in self.servers else ("client",)
        token = self.keyserver("enroll", name, "--role", *role, *options).strip()
        joined = self.world.command(name, "modware", "join", token, "--keys", self.keys(name))
        assert joined.status == 0, f"{name} could not join: {joined.err}"
        self.start(name, *start)

    def allow(self, client, server):
        return self.keyserver("allow", client, server, "--access", "write")

    def backup(self):
        path = self.path / f"backup-{next(self._serial)}.json"
        self.keyserver("backup", path)
        return path

    def restore_elsewhere(self, backup):
        """The KeyServer's disk is lost: restore into a new directory, and serve from there."""
        self.kill(KEYSERVER)
        self._keyserver_directory = self.path / f"{KEYSERVER}-{next(self._serial)}"
        self.keyserver("restore", backup)
        self.start(KEYSERVER)

    def take_image(self, name):
        """A copy of a box's keys directory."""
        return shutil.copytree(self.keys(name), self.path / f"image-{next(self._serial)}")

    def boot_image(self, name, image):
        """Start a box, the same or another, from such a copy."""
        self.kill(name)
        shutil.rmtree(self.keys(name), ignore_errors=True)
        shutil.copytree(image, self.keys(name))
        self.start(name)

    def steal(self, client, thief):
        """Run a copy of a client's keys on a host that never hears from the KeyServer."""
        self.cut(thief, KEYSERVER)
        self.boot_image(thief, self.take_image(client))

    def change_mac(self, name):
        self.network.host(name).mac = self.network.new_mac()

    def mac(self, name):
        return self.network.host(name).mac

    # Masters and monitors

    def _on_host(self, name, coroutine):
        if name not in self._masters:
            self._masters[name] = self.world.process(name)
        return self._masters[name].create_task(coroutine)

    def _ask(self, client, server, pdu):
        return self._on_host(client, equipment.ask_modbus(self._route_port(server), pdu))

    def poll(self, client, server):
        """Whether a master at this client can read from the server's device."""
        [reply] = self.world.finish(self._ask(client, server, equipment.read_request()))
        return reply == self.devices[server].answer(equipment.read_request())

    def write(self, client, server):
        return self.write_all([(client, server)])[client, server]

    def write_all(self, pairs):
        """One write for each client and server, all at once. Each has a value of its own."""
        values = {pair: next(self._values) for pair in pairs}
        before = {server: len(device.written) for server, device in self.devices.items()}
        asked = [self._ask(*pair, equipment.write_request(value)) for pair, value in values.items()]
        replies = dict(zip(values, self.world.finish(*asked), strict=True))
        return {
            (client, server): Write(
                replies[client, server] == equipment.write_request(value),
                value in self.devices[server].written[before[server] :],
            )
            for (client, server), value in values.items()
        }

    def _get(self, name, port, path):
        return self.world.finish(self._on_host(name, equipment.http_get(port, path)))[0]

    def healthy(self, name):
        return self._get(name, _METRICS_PORT, "/health")[0] == 200

    def metrics(self, name):
        return self._get(name, _METRICS_PORT, "/metrics")[1]

    def status(self, name):
        """What `modware status` fetches. The command itself would open a real socket."""
        announced = json.loads((self.keys(name) / "run" / f"{os.getpid()}.json").read_text())
        return json.loads(self._get(name, announced["port"], f"/status/{announced['secret']}")[1])
