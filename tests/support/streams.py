"""Plain TCP at both ends of a stream, driven by the test."""

import queue
import random
import socket
import struct
import threading

from tests.support.tools import HOST, reserve_port


class RawDevice:
    """It only accepts. The test reads and writes."""

    def __init__(self):
        self.port = reserve_port()
        self.url = f"tcp://{HOST}:{self.port}"
        self._listener = socket.create_server((HOST, self.port), backlog=256)
        self._accepted = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for each in (self._listener, *self._accepted):
            each.close()

    def accept(self):
        self._listener.settimeout(20)
        connection, _ = self._listener.accept()
        connection.settimeout(20)
        self._accepted.append(connection)
        return connection

    def was_called(self):
        self._listener.setblocking(False)
        try:
            self._accepted.append(self._listener.accept()[0])
        except BlockingIOError:
            return False
        return True


class StreamRig:
    """hmi carries the stream `rtu` of plc1 to a RawDevice, on `local` or `plant`."""

    def __init__(self, site):
        self.site, self.port = site, site.ports["rtu"]
        self.device = site.cleanup.enter_context(RawDevice())

    def at_server(self):
        return [{"name": "rtu", "url": self.device.url}]

    def at_client(self, **keys):
        return [{"listen": f"{HOST}:{self.port}", "server": "plc1", "name": "rtu", **keys}]

    def start(self, modbus=None, *, allow=True, server=None, client=None, **keys):
        """With a `modbus` device there is a route to it too."""
        site = self.site
        if not (site.path / "hmi").exists():
            site.enroll_pair("write" if modbus or not allow else None)
        if allow:
            site.allow(access=None, streams=["rtu"])
        self.keyserver = site.start_keyserver()
        devices, routes = ([modbus.url], None) if modbus else ([], [])
        self.server = site.start_server(devices, stream=self.at_server(), **server or {})
        self.client = site.start_client(routes, stream=self.at_client(**keys), **client or {})
        site.wait_for_session(self.client)
        return self

    def connect(self):
        return self.site.cleanup.enter_context(socket.create_connection((HOST, self.port), 20))

    def open(self):
        """The master's socket and the device's, once a byte has passed between them."""
        master, device = self.connect(), self.device.accept()
        master.sendall(b"!")
        assert device.recv(1) == b"!"
        return master, device

    def is_refused(self):
        try:
            return read_to_end(self.connect()) == (b"", "reset")
        except ConnectionResetError:  # so quick that connect() saw it
            return True


def read_to_end(sock):
    """All that comes, and then whether it ended "clean" or with a "reset"."""
    data = bytearray()
    try:
        while piece := sock.recv(1 << 16):
            data += piece
    except ConnectionResetError:
        return bytes(data), "reset"
    return bytes(data), "clean"


def abort(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    sock.close()


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def in_background(work, *arguments):
    """Returns a function that waits for the result."""
    done = queue.Queue()

    def run():
        try:
            done.put(work(*arguments))
        except OSError as error:
            done.put(error)

    threading.Thread(target=run, daemon=True).start()
    return lambda: done.get(timeout=60)


def send_and_end(sock, data):
    sock.sendall(data)
    sock.shutdown(socket.SHUT_WR)


def fill(sock, most=1 << 28):
    """Send until nothing more is taken for a while. Returns what was sent."""
    sent, block = bytearray(), noise(1 << 16)
    sock.settimeout(0.5)
    try:
        while len(sent) < most:
            sent += block[: sock.send(block)]
    except TimeoutError:
        pass
    sock.settimeout(20)
    return bytes(sent)
