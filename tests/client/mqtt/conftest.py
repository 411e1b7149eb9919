import pytest

from modware.cli import config
from modware.client.mqtt.bridge import Bridge
from modware.client.settings import ClientSettings
from tests.support.broker import Controller, Mosquitto, Relay
from tests.support.tools import HOST, until


class Rig:
    """A bridge in front of plc1, whose scripted device the messages call 192.0.2.7:502."""

    def __init__(self, local, device):
        self.local, self.enter = local, local.cleanup.enter_context
        local.enroll_pair(None)
        local.allow(addresses=["0-999"])
        local.start_keyserver()
        self._url, self.broker = device.url, None
        self.server = local.start_server({"url": device.url, "timeout": 30})

    def restart_server(self, **device):
        self.local.stop(self.server)
        self.server = self.local.start_server({"url": self._url, "timeout": 30, **device})

    def start_broker(self, *guard):
        self.broker = self.enter(Mosquitto(self.local.path, *guard))
        return self.broker

    def relay(self):
        return self.enter(Relay((self.broker or self.start_broker()).port))

    def controller(self, **options):
        return self.enter(Controller(self.broker.port, **options))

    def settings(self, **mqtt):
        everything = {"slave_id": "1-255", "function": "1-16", "register_address": "0-65535"}
        table = {
            "host": HOST,
            "port": mqtt.get("port") or (self.broker or self.start_broker()).port,
            "target": [{"name": "192.0.2.7:502", "server": "plc1"}],
            "rule": [{"ip": "192.0.2.0/24", "port": 502, **everything}],
        }
        path = self.local.write_config("hmi", {"mqtt": table | mqtt})
        return config.build(ClientSettings, config.read(path), path)

    def launch(self, **mqtt):
        self.bridge = self.local.start(Bridge, self.settings(**mqtt))

    def start(self, **mqtt):
        """Returns a controller, once the whole path is up."""
        self.launch(**mqtt)
        self.healthy()
        return self.controller()

    def healthy(self):
        until(lambda: not self.status()["problems"], what="a healthy bridge")

    def status(self):
        return self.local.status(self.bridge)

    def count(self, reason):
        return self.local.count(self.bridge, reason)


@pytest.fixture
def rig(local, device):
    return Rig(local, device)
