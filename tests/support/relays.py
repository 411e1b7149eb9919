"""Converters that put another carrier in front of equipment on a TCP port."""

import contextlib
import select
import socket
import threading

from tests.support.device import TcpServer, hang_up
from tests.support.tools import HOST, reserve_port


def _carry(near, far, running=lambda: True):
    while running():
        waiting = [near] if getattr(near, "pending", bool)() else []
        for source in waiting or select.select([near, far], [], [], 0.1)[0]:
            if not (data := source.recv(4096)):
                return
            (far if source is near else near).sendall(data)


def _connect(port):
    connection = socket.create_connection((HOST, port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


class _Thread:
    def __enter__(self):
        self._running = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()


class TlsRelay(TcpServer):
    def __init__(self, target, context):
        self._target, self._context = target, context
        super().__init__()

    def serve(self, connection):
        with (
            self._context.wrap_socket(connection.dup(), server_side=True) as near,
            _connect(self._target) as far,
        ):
            _carry(near, far)


class UdpRelay(_Thread):
    """Replies go to the latest sender. With `per_sender`, a new one gets a new connection."""

    def __init__(self, target, per_sender):
        self._target, self._per_sender, self.port = target, per_sender, reserve_port()
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind((HOST, self.port))

    def _run(self):
        far, sender = [], None
        while self._running:
            ready = select.select([self._socket, *far], [], [], 0.1)[0]
            try:
                if ready[:1] == [self._socket]:
                    data, source = self._socket.recvfrom(4096)
                    if far and self._per_sender and source != sender:
                        far.pop().close()
                    far, sender = far or [_connect(self._target)], source
                    far[0].sendall(data)
                elif ready and (data := far[0].recv(4096)):
                    self._socket.sendto(data, sender)
                elif ready:
                    raise ConnectionError
            except OSError:
                if far:
                    far.pop().close()
        for each in (self._socket, *far):
            each.close()


class CallingRelay(_Thread):
    """Dials `port`, greets, and dials again whenever the connection ends."""

    def __init__(self, target, greeting=b"", port=None):
        self._target, self._greeting, self.port = target, greeting, port or reserve_port()
        self.calls, self.near = 0, None

    def _run(self):
        while self._running:
            with contextlib.suppress(OSError), _connect(self.port) as self.near:
                self.calls += 1
                self.near.sendall(self._greeting)
                with _connect(self._target) as far:
                    _carry(self.near, far, lambda: self._running)
                    hang_up(far)
            threading.Event().wait(0.05)
