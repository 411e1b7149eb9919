"""For tests of a device through the services."""

from modware.cli import config
from modware.server.settings import ServerSettings
from tests.support.device import TcpServer
from tests.support.exchanges import unwrap
from tests.support.master import receive_exactly
from tests.support.tools import until

PATIENT = {"timeout": 15}
HASTY = {"timeout": 0.15}
"""Only while no reply is expected: a busy machine would miss it. Then `reconfigure`."""


def start(local, url, route=None, access="write", **settings):
    """Returns a master. Nothing times out unless `settings` or `route` say so.

    With no drain and no settle, a bus is ready at once.
    """
    table = {"url": url, "drain": 0, "settle": 0, **PATIENT, **settings}
    return local.start_all(table, {**PATIENT, **(route or {})}, access=access)


def reconfigure(local, url, **settings):
    path = local.server_config({"url": url, "drain": 0, "settle": 0, **PATIENT, **settings})
    local.run(local.server.reload(config.build(ServerSettings, config.read(path), path)))


def device_status(local):
    return local.status(local.server)["devices"][0]


def wait_for_queue(local, length):
    until(lambda: device_status(local)["queued"] == length, what=f"{length} queued requests")


class ScriptedConverter(TcpServer):
    """RTU over TCP, for 8-byte requests. `script(unit, pdu)` gives the bytes to send, or None."""

    def __init__(self, script):
        self.script, self.heard = script, []
        super().__init__()
        self.url = f"rtu+tcp://{self.host}:{self.port}"

    def serve(self, connection):
        while True:
            _, unit, pdu = unwrap("rtu", receive_exactly(connection, 8))
            self.heard.append((unit, pdu))
            connection.sendall(self.script(unit, pdu) or b"")
