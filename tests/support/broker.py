"""A real Mosquitto on loopback, certificates for it, a controller, and a link that can stall."""

import contextlib
import datetime
import getpass
import ipaddress
import itertools
import queue
import signal
import socket
import subprocess
import threading

import paho.mqtt.client as paho
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support.device import TcpServer, hang_up
from tests.support.tools import HOST, need, reserve_port, until

VERSIONS = ("3.1", "3.1.1", "5")
USER, PASSWORD = "site7", "c0rrect h#rse"
ODD_PROPERTY = b"\x26\0\1k\0\3\xef\xbb\xbf"  # a user property that holds U+FEFF


class Authority:
    def __init__(self, directory, name="ca"):
        self._directory, self._name = directory, name
        self._key = ec.generate_private_key(ec.SECP256R1())
        self.path = self._sign(name, self._key, x509.BasicConstraints(True, None))

    def issue(self, name, ip=HOST):
        """The paths of a certificate and its key."""
        key, path = ec.generate_private_key(ec.SECP256R1()), self._directory / f"{name}.key"
        pem, pkcs8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
        path.write_bytes(key.private_bytes(pem, pkcs8, serialization.NoEncryption()))
        names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(ip))])
        return self._sign(name, key, names), path

    def _sign(self, name, key, extension):
        now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
        issuer, subject = (x509.Name.from_rfc4514_string(f"CN={n}") for n in (self._name, name))
        certificate = (
            x509.CertificateBuilder(
                issuer, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
            )
            .add_extension(extension, critical=False)
            .sign(self._key, hashes.SHA256())
        )
        path = self._directory / f"{name}.crt"
        path.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
        return path


class Mosquitto:
    """`port` is open to anybody. `guarded_port` wants the password, and whatever `guard` adds."""

    def __init__(self, directory, *guard):
        self.port, self.guarded_port = reserve_port(), reserve_port()
        self._program, self._config = need("mosquitto"), directory / "mosquitto.conf"
        self._log, passwords = directory / "mosquitto.log", directory / "passwords"
        subprocess.run(
            [need("mosquitto_passwd"), "-c", "-b", passwords, USER, PASSWORD], check=True
        )
        lines = [
            f"user {getpass.getuser()}", "per_listener_settings true", "set_tcp_nodelay true",
            *(f"log_type {kind}" for kind in ("error", "notice", "information", "subscribe")),
            "persistence true", f"persistence_location {directory}/",
            f"listener {self.guarded_port} {HOST}", f"password_file {passwords}", *guard,
            f"listener {self.port} {HOST}", "allow_anonymous true",
        ]  # fmt: skip
        self._config.write_text("\n".join(lines) + "\n")
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def start(self):
        with self._log.open("wb") as log:
            self.process = subprocess.Popen([self._program, "-c", self._config], stderr=log)
        until(lambda: " running" in self.log() or self.process.poll() is not None, what="mosquitto")
        assert self.process.poll() is None, self.log()

    def stop(self):
        """It saves its sessions and retained messages."""
        self.process.terminate()
        self.process.wait(20)

    def log(self):
        return self._log.read_text()

    @contextlib.contextmanager
    def frozen(self):
        self.process.send_signal(signal.SIGSTOP)
        yield
        self.process.send_signal(signal.SIGCONT)


def tls_guard(authority, ip=HOST):
    certificate, key = authority.issue("broker", ip)
    return f"cafile {authority.path}", f"certfile {certificate}", f"keyfile {key}"


class Controller:
    """Publishes requests and collects responses."""

    def __init__(self, port, requests="request", responses="response", **options):
        self._topic, self._heard, self._cookies = requests, queue.Queue(), itertools.count(9000)
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, **options)
        subscribed = threading.Event()
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _, __, message: self._heard.put(message)
        self.client.connect(HOST, port)
        self.client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client.subscribe(responses, qos=1)
        self.client.loop_start()
        assert subscribed.wait(20)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def send(self, request, qos=0, **options):
        self.client.publish(self._topic, request, qos, **options).wait_for_publish(20)

    def receive(self):
        self.last = self._heard.get(timeout=20)
        return self.last.payload.decode()

    def ask(self, request, qos=0, **options):
        self.send(request, qos, **options)
        return self.receive()

    def drain(self):
        """The responses before that of a new read, which goes the whole way to the device."""
        cookie, earlier = next(self._cookies), []
        self.send(tcp(cookie, "3 1 1", timeout=999))
        while not (response := self.receive()).startswith(f"{cookie} "):
            earlier.append(response)
        assert response.startswith(f"{cookie} OK"), response
        return earlier


def tcp(cookie, rest, timeout=30, unit=1):
    """A request for the address that tests map. Nothing ever dials it."""
    return f"0 {cookie} 0 192.0.2.7 502 {timeout} {unit} {rest}"


class Relay(TcpServer):
    """A link to the broker. Clear `flowing` to stall it, and `inject` to speak as the broker."""

    def __init__(self, target_port):
        self.target_port, self.flowing = target_port, threading.Event()
        self.flowing.set()
        super().__init__()

    def stop(self):
        self.flowing.set()
        super().stop()

    def inject(self, packet):
        self.connections[-1].sendall(packet)

    def serve(self, near):
        with socket.create_connection((HOST, self.target_port)) as far:
            far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            back = threading.Thread(target=self._copy, args=(far, near), daemon=True)
            back.start()
            self._copy(near, far)
            back.join()

    def _copy(self, source, sink):
        with contextlib.suppress(OSError):
            while (data := source.recv(65536)) and self.flowing.wait():
                sink.sendall(data)
        for end in (source, sink):
            hang_up(end)


class ScriptedBroker(TcpServer):
    """Accepts an MQTT 5 client with these properties, and then answers only its pings.

    It sees what Mosquitto lets pass: `heard` has the first byte and the body of every packet.
    """

    def __init__(self, properties):
        self._properties, self.heard = properties, []
        super().__init__()

    def inject(self, packet):
        self.connections[-1].sendall(packet)

    def bodies(self, first):
        return [body for each, body in self.heard[:] if each == first]

    def serve(self, sock):
        with sock.makefile("rb") as source:
            while head := source.read(2):
                assert head[1] < 128
                body = source.read(head[1])
                self.heard.append((head[0], body))
                answers = {
                    0x10: packet(0x20, b"\0\0" + _length(len(self._properties)) + self._properties),
                    0x82: packet(0x90, body[:2] + b"\0\0"),
                    0xC0: packet(0xD0, b""),
                }
                sock.sendall(answers.get(head[0], b""))


def _length(number):
    return bytes((number,)) if number < 128 else bytes((number & 127 | 128,)) + _length(number >> 7)


def packet(first, body):
    return bytes((first,)) + _length(len(body)) + body


def publish_packet(message, flags=0, topic=b"request", properties=None):
    """A PUBLISH as a broker sends it. With `properties` it is MQTT 5."""
    body = len(topic).to_bytes(2) + topic + (b"\0\7" if flags & 6 else b"")
    if properties is not None:
        body += _length(len(properties)) + properties
    return packet(0x30 | flags, body + message)
