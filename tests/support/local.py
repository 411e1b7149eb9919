"""The real services and real sockets, on one thread of the test's own process."""

import asyncio
import threading

import uvloop
from structlog.testing import capture_logs

from keyserver.fleet.directory import DataDirectory
from keyserver.replica.service import KeyServer
from modware.cli import config
from modware.client.service import Client
from modware.client.settings import ClientSettings
from modware.server.service import Server
from modware.server.settings import ServerSettings
from modware.transport.address import Address
from tests.support.site import Site
from tests.support.tools import HOST, until


class LocalPlant(Site):
    """The `start` methods return the service objects. Touch those through `call`."""

    def __init__(self, path, new_loop=uvloop.new_event_loop):
        super().__init__(path)
        self.logs = self.cleanup.enter_context(capture_logs())
        self._loop = new_loop()
        self._crashes = []
        self._loop.set_exception_handler(lambda _, context: self._crashes.append(context))
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._services = []

    def __exit__(self, *_):
        for service in reversed(self._services[:]):
            self.stop(service)
        self.run(asyncio.sleep(0.01))
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        super().__exit__()
        assert not self._crashes, self._crashes
        assert not self.lines("internal error")

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    def call(self, function, *arguments):
        """On the services' thread."""

        async def call():
            return function(*arguments)

        return self.run(call())

    def start(self, make, *arguments):
        service = self.call(make, *arguments)
        self._services.append(service)
        self.run(service.start())
        return service

    def stop(self, service):
        self._services.remove(service)
        self.run(service.stop())

    def start_keyserver(self, ageing=None):
        listen = Address(HOST, self.ports["keyserver"])
        return self.start(
            KeyServer, DataDirectory(self.directory, self.data_dir.passphrase), listen, ageing
        )

    def start_server(self, devices, name="plc1", **top):
        path = self.server_config(devices, name, **top)
        return self.start(Server, config.build(ServerSettings, config.read(path), path))

    def start_client(self, routes=None, name="hmi", **top):
        path = self.client_config(routes, name, **top)
        return self.start(Client, config.build(ClientSettings, config.read(path), path))

    def reload(self, service, path):
        shape = ServerSettings if isinstance(service, Server) else ClientSettings
        self.run(service.reload(config.build(shape, config.read(path), path)))

    def status(self, service):
        return self.call(service.status)

    def count(self, service, reason):
        return self.call(service.events.total, reason)

    def wait_for_session(self, client):
        until(lambda: all(peer["up"] for peer in self.status(client)["peers"]), what="a session")

    def lines(self, words=""):
        """The log lines, of all services, that contain `words`."""
        return [line for line in self.logs[:] if words in str(line)]

    def logged(self, words, times=1):
        return until(lambda: self.lines(words)[times - 1 :], what=f"a log line with {words!r}")[0]
