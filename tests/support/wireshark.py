"""Live captures on loopback, editing them, and reading them with tshark and the plugin."""

import json
import os
import re
import socket
import struct
import subprocess

from modware.wireshark import source
from tests.support.tools import HOST, need, need_root, until


class Sniffer:
    """Captures the test's own ports into `path`, which is complete after the block."""

    def __init__(self, path, *ports):
        self.path, self._ports = path, ports

    def __enter__(self):
        need_root("capturing on loopback")
        self._marker = socket.socket(type=socket.SOCK_DGRAM)
        self._marker.bind((HOST, 0))
        ports = " or ".join(f"tcp port {port}" for port in self._ports)
        wanted = f"host {HOST} and ({ports} or udp port {self._marker.getsockname()[1]})"
        with self.path.open("wb") as file:
            self._process = subprocess.Popen(
                [need("dumpcap"), "-q", "-P", "-B", "32", "-i", "lo", "-f", wanted, "-w", "-"],
                stdout=file,
                stderr=subprocess.DEVNULL,
            )
        try:
            self._catch_up(b"the capture begins")
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(self, *_):
        try:
            self._catch_up(b"the capture ends")
        finally:
            self._stop()

    def _stop(self):
        self._process.terminate()
        self._process.wait()
        self._marker.close()

    def _catch_up(self, words):
        def written():
            assert self._process.poll() is None, "dumpcap cannot capture on lo"
            self._marker.sendto(words, self._marker.getsockname())
            return words in self.path.read_bytes()

        until(written, 60, "dumpcap writing")


def rewrite(source_path, path, numbers):
    """Copy these packets of a pcap file, which count from 1 as in Wireshark, in this order."""
    data, at, packets = source_path.read_bytes(), 24, [None]
    while at < len(data):
        end = at + 16 + struct.unpack_from("<I", data, at + 8)[0]
        packets.append(data[at:end])
        at = end
    path.write_bytes(data[:24] + b"".join(packets[number] for number in numbers))
    return path


def environment(home):
    """Without the preferences and plugins of whoever runs the tests."""
    return {"PATH": os.environ["PATH"], "HOME": str(home), "LC_ALL": "C.UTF-8"}


class Packets(list):
    """Each packet is a dictionary from a field's name to its values there."""

    def all(self, field):
        return [value for packet in self for value in packet.get(field, ())]

    def numbers(self, field):
        return [int(value, 0) for value in self.all(field)]

    def having(self, field, value=None):
        def has(packet):
            if value is None:
                return field in packet
            return value in Packets([packet]).numbers(field)

        return Packets(filter(has, self))

    def to(self, port):
        return self.having("tcp.dstport", port)

    def coming_from(self, port):
        return self.having("tcp.srcport", port)


WARNINGS = [
    f"modware.{name}"
    for name in ("counter_gap", "counter_repeat", "bad_frame", "cannot_decrypt", "cut_short")
] + ["mbtcp.cannot_classify"]
_FIELDS = """
    frame.number tcp.srcport tcp.dstport _ws.lua.error _ws.expert.message modware.type
    modware.counter modware.request modware.undecrypted modbus.func_code modbus.reference_num
    modbus.regnum16 modbus.regval_uint16
"""


def warnings(packets):
    return {name: len(packets.all(name)) for name in WARNINGS if packets.all(name)}


def dissect(path, *options, keys=None, fields=()):
    """Fails on any Lua error, and if the plugin reports a mistake."""
    plugin = path.parent / "plugin.lua"
    plugin.write_text(source())
    # On a random port, another protocol may have the first claim.
    command = [need("tshark"), "-n", "-X", f"lua_script:{plugin}", "-r", path, "-T", "json"]
    command += ["-o", "tcp.try_heuristic_first:TRUE"]
    command += ["-o", f"modware.key_log:{keys}"] if keys else []
    command += [f"-e{name}" for name in dict.fromkeys([*_FIELDS.split(), *WARNINGS, *fields])]
    done = subprocess.run(
        [*command, *options], capture_output=True, text=True, env=environment(path.parent)
    )
    assert done.returncode == 0 and not re.search("Lua|Modware", done.stderr), done.stderr
    packets = Packets(each["_source"]["layers"] for each in json.loads(done.stdout))
    assert not packets.having("_ws.lua.error"), packets.having("_ws.lua.error")[0]
    return packets
