"""What a plant of real processes and an in-process one have in common."""

import contextlib
import json

from keyserver.fleet import policy, wording
from keyserver.fleet.directory import initialise
from keyserver.fleet.enrollment import Description
from keyserver.fleet.provision import EnrollmentRequest, enroll_to_directory
from modware.identity.keyring import KeyRing
from modware.runtime import files
from tests.support.master import Master
from tests.support.tools import HOST, key, reserve_port


def toml(fields):
    """Enough TOML for a configuration: values, [tables] and [[lists of tables]]."""

    def value(item):
        if isinstance(item, dict):
            return (
                "{ "
                + ", ".join(f"{json.dumps(str(k))} = {value(v)}" for k, v in item.items())
                + " }"
            )
        if isinstance(item, list | tuple):
            return "[" + ", ".join(map(value, item)) + "]"
        return json.dumps(item, default=str)

    return "".join(f"{name} = {value(item)}\n" for name, item in fields.items())


class Site:
    """A KeyServer directory, with quick ways to enroll and to write configurations.

    Each name has its keys in `path / name` and its port in `ports[name]`.
    """

    def __init__(self, path):
        self.path = path
        self.directory = path / "keyserver"
        self.ports = _Ports()
        self.cleanup = contextlib.ExitStack()
        self.data_dir = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cleanup.close()

    def init(self, addresses=None, **options):
        """Called by the first `enroll`, unless the test wants other options."""
        if not options.get("pkcs11") and not options.get("passphrase"):
            files.make_directory(self.directory)
            KeyRing(self.directory).add(key("keyserver").pem())
        addresses = addresses or [f"{HOST}:{self.ports['keyserver']}"]
        self.data_dir = initialise(self.directory, addresses, "test", **options)
        self.cleanup.callback(self.data_dir.store.close)

    def enroll(self, name, role, *, port=None, mac=None, escrow=False, **link):
        """`port` is where clients dial a server, if not straight at it, or where servers that dial
        out reach a client.
        """
        if self.data_dir is None:
            self.init()
        address = f"{HOST}:{port or self.ports[name]}" if role == "server" or port else None
        details = EnrollmentRequest(name, role, Description(address and [address], mac, **link))
        enroll_to_directory(
            self.data_dir, details, self.path / name, "test", escrow=escrow, key=key(name)
        )
        return self.path / name

    def change(self):
        return self.data_dir.store.change("test")

    def allow(self, client="hmi", server="plc1", access="write", seconds=None, **rule):
        """`rule` is as `wording.parse` takes it, as in `addresses=["0-99"]`."""
        parsed = wording.parse(access, **rule)
        with self.change() as change:
            if seconds:
                parsed = parsed.ending(change.now + seconds, seconds)
            policy.allow(change, client, server, parsed)

    def enroll_pair(self, access="write", **server):
        self.enroll("hmi", "client")
        self.enroll("plc1", "server", **server)
        if access:
            self.allow(access=access)

    def write_config(self, name, fields):
        path = self.path / f"{name}.toml"
        path.write_text(toml({"keys": name, **fields}))
        return path

    def server_config(self, devices, name="plc1", **top):
        """`devices` is a URL, one [[device]] as a dict, or a list of those."""
        devices = devices if isinstance(devices, list) else [devices]
        tables = [{"url": each} if isinstance(each, str) else each for each in devices]
        return self.write_config(
            name, {"listen": f"{HOST}:{self.ports[name]}", **top, "device": tables}
        )

    def client_config(self, routes=None, name="hmi", **top):
        """`routes` is one [[route]] as a dict, or a list. The first listens on the name's port."""
        routes = routes if isinstance(routes, list) else [routes or {}]
        default = {"listen": f"{HOST}:{self.ports[name]}", "server": "plc1"}
        return self.write_config(name, {**top, "route": [default | route for route in routes]})

    def master(self, name="hmi"):
        return self.cleanup.enter_context(Master(self.ports[name]))

    def start_all(self, devices, route=None, *, access="write", server=None, client=None):
        """Enroll hmi and plc1 unless that is done, start all three, and return a master.

        The session is up, and nothing has been sent to the device.
        """
        if not (self.path / "hmi").exists():
            self.enroll_pair(access)
        self.keyserver = self.start_keyserver()
        self.server = self.start_server(devices, **server or {})
        self.client = self.start_client(route, **client or {})
        self.wait_for_session(self.client)
        return self.master()

    def audit(self, name="plc1", event=None):
        """The entries that a server has written so far."""
        paths = sorted((self.path / name / "audit").glob("*.jsonl"))
        lines = [line for path in paths for line in path.read_bytes().splitlines(keepends=True)]
        entries = [json.loads(line) for line in lines if line.endswith(b"}\n")]
        return [entry for entry in entries if event in (None, entry["event"])]


class _Ports(dict):
    def __missing__(self, name):
        return self.setdefault(name, reserve_port())
