"""A Modbus TCP device that records what reaches it, and misbehaves to order."""

import contextlib
import os
import socket
import struct
import threading
import time
from collections import defaultdict
from typing import NamedTuple

from tests.support.master import adu, receive_adu, registers
from tests.support.tools import HOST, reserve_port


class Heard(NamedTuple):
    transaction: int
    unit: int
    pdu: bytes
    time: float
    socket: socket.socket

    def reply(self, pdu):
        return adu(self.transaction, self.unit, pdu)


class TcpServer:
    """Runs `serve(socket)` on a thread for each connection."""

    def __init__(self, port=None, host=HOST):
        self.host, self.port = host, port or reserve_port()
        self.connections = []
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        self._listener = socket.create_server((self.host, self.port), family=family, backlog=1024)
        self._acceptor = threading.Thread(target=self._accept, args=(self._listener,), daemon=True)
        self._acceptor.start()

    def stop(self):
        hang_up(self._listener)
        if os.name == "nt":  # where only this ends a waiting accept
            self._listener.close()
        self._acceptor.join()
        self._listener.close()
        self.drop_connections()

    def drop_connections(self):
        for connection in list(self.connections):
            hang_up(connection)

    def _accept(self, listener):
        with contextlib.suppress(OSError):
            while True:
                connection, _ = listener.accept()
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.connections.append(connection)
                threading.Thread(target=self._run, args=(connection,), daemon=True).start()

    def _run(self, connection):
        with connection, contextlib.suppress(OSError):
            self.serve(connection)


def hang_up(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


class ScriptedDevice(TcpServer):
    """Set `script` to a function from a Heard to the bytes to send, or to None for silence."""

    def __init__(self, port=None, host=HOST):
        self.heard = []
        self.memory = defaultdict(int)
        self.script = self.answer
        super().__init__(port, host)

    @property
    def url(self):
        return (
            f"tcp://[{self.host}]:{self.port}"
            if ":" in self.host
            else f"tcp://{self.host}:{self.port}"
        )

    @property
    def writes(self):
        return [heard.pdu for heard in self.heard if heard.pdu[0] not in (1, 2, 3, 4)]

    def answer(self, heard):
        """As a well-behaved device: functions 3, 6 and 16."""
        function = heard.pdu[0]
        if function not in (3, 6, 16):
            return heard.reply(bytes((function | 0x80, 1)))
        address, number = struct.unpack_from("!HH", heard.pdu, 1)
        if function == 3:
            return heard.reply(registers(*(self.memory[address + n] for n in range(number))))
        values = struct.unpack_from(f"!{number}H", heard.pdu, 6) if function == 16 else [number]
        self.memory.update(enumerate(values, address))
        return heard.reply(heard.pdu[:5])

    def serve(self, connection):
        while True:
            frame = receive_adu(connection)
            heard = Heard(
                int.from_bytes(frame[:2]), frame[6], frame[7:], time.monotonic(), connection
            )
            self.heard.append(heard)
            if answer := self.script(heard):
                connection.sendall(answer)
