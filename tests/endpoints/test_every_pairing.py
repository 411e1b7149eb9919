"""Each framing on each carrier, on both sides, against pymodbus, and mbpoll where it has it."""

import contextlib
import subprocess

import pytest
from pymodbus import FramerType, client, server

from modware.endpoints.url import SCHEMES
from tests.support.certificates import Authority, context
from tests.support.local import LocalPlant
from tests.support.master import Master, read, registers, write
from tests.support.serial import Cable, SerialBus, _Pymodbus, memory
from tests.support.tools import HOST, need, until

PATIENT = {"timeout": 20}
FRAMERS = {"mbap": "socket", "rtu": "rtu", "ascii": "ascii"}
LINE = "?baud=115200&parity=none&data_bits=8"


class Pairings:
    """A pymodbus device of each scheme, behind a route of the same scheme and a plain one."""

    def __init__(self, local):
        self.local, self.devices, self._cables = local, {}, {}
        self._authority = Authority(local.path)
        devices, routes = [], []
        for number, scheme in enumerate(SCHEMES):
            name = f"device{number}"
            devices.append({"name": name, **PATIENT, **self._device(scheme, name)})
            routes.append({"device": name, **PATIENT, **self._route(scheme, name)})
            routes.append({"device": name, **PATIENT, "listen": self._at("plain", scheme)})
        local.start_all(devices, [{"device": "device0"}, *routes])

    def _at(self, *what):
        return f"{HOST}:{self.local.ports[what]}"

    def _device(self, scheme, name):
        (framing, carrier), enter = SCHEMES[scheme], self.local.cleanup.enter_context
        if carrier == "serial":
            (directory := self.local.path / name).mkdir()
            self.devices[scheme] = enter(SerialBus(directory, [memory(1)], framing))
            return {"url": self.devices[scheme].url}
        place, table = {"address": (HOST, self.local.ports["device", scheme])}, {}
        if carrier == "tls":
            place["sslctx"] = context(self._authority.issue("plc"), accepting=True)
            table["tls"] = self._authority.issue("server")
        kind = getattr(server, f"Modbus{carrier.title()}Server")
        self.devices[scheme] = enter(_Pymodbus(kind, [memory(1)], FRAMERS[framing], **place))
        return {"url": f"{scheme}://{self._at('device', scheme)}", **table}

    def _route(self, scheme, name):
        if SCHEMES[scheme].carrier == "serial":
            cable = self._cables[scheme] = Cable(self.local.path / f"tty-{name}")
            self.local.cleanup.callback(cable.close)
            return {"listen": f"{scheme}://{cable.path}{LINE}", "units": "1"}
        table = {"tls": self._authority.issue("client")} if scheme == "tls" else {}
        return {"listen": f"{scheme}://{self._at('route', scheme)}", **table}

    def place(self, scheme):
        """The master's port or terminal."""
        cable = self._cables.get(scheme)
        return cable.far_end if cable else self.local.ports["route", scheme]

    def master(self, scheme):
        framing, carrier = SCHEMES[scheme]
        options = {"framer": FramerType(FRAMERS[framing]), "retries": 0, **PATIENT}
        if carrier == "serial":
            return client.ModbusSerialClient(self.place(scheme), baudrate=115200, **options)
        if carrier == "tls":
            options["sslctx"] = context(self._authority.issue("scada"))
            del options["framer"]
        kind = getattr(client, f"Modbus{carrier.title()}Client")
        return kind(HOST, port=self.place(scheme), **options)


@pytest.fixture(scope="module")
def pairings(tmp_path_factory):
    with LocalPlant(tmp_path_factory.mktemp("pairings")) as local:
        yield Pairings(local)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_plain_master_reaches_the_device(pairings, scheme):
    with Master(pairings.local.ports["plain", scheme]) as master:
        assert master.wait_until_served().ask(write(200, 77)) == write(200, 77)
        assert master.ask(read(199, 2)) == registers(0, 77)
    assert pairings.devices[scheme].register(1, 200) == 77


@pytest.mark.parametrize("scheme", SCHEMES)
def test_pymodbus_as_the_master_gets_what_the_device_holds(pairings, scheme):
    words, bits = [n * 523 for n in range(123)], [n % 3 == 0 for n in range(200)]
    with contextlib.closing(pairings.master(scheme)) as master:
        assert master.connect()
        assert not master.write_registers(0, words).isError()
        assert not master.write_register(123, 0xFFFF).isError()
        assert not master.mask_write_register(address=123, and_mask=0xF2, or_mask=0x25).isError()
        assert master.read_holding_registers(0, count=124).registers == [*words, 0xF7]
        assert not master.write_coils(0, bits).isError()
        assert not master.write_coil(1, True).isError()
        assert master.read_coils(0, count=200).bits == [True, True, *bits[2:]]
        both = master.readwrite_registers(read_address=5, read_count=1, write_address=5, values=[9])
        assert both.registers == [9]
        assert master.read_input_registers(60000).exception_code == 2
    assert pairings.devices[scheme].register(1, 122) == words[122]
    logged = (f"device{list(SCHEMES).index(scheme)}", 22)
    until(
        lambda: (
            logged in [(e["device"], e["function"]) for e in pairings.local.audit(event="write")]
        )
    )


def test_mbpoll_as_a_serial_master_writes_and_reads(pairings):
    def mbpoll(*words):
        line = ["-m", "rtu", "-b", "115200", "-P", "none", "-o", "10", "-1", "-0", "-r", "150"]
        command = [need("mbpoll"), *line, *words[:-1], pairings.place("rtu"), *words[-1]]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    mbpoll(["11", "22"])
    assert "[150]: \t11\n[151]: \t22" in mbpoll("-c", "2", [])
    assert pairings.devices["rtu"].register(1, 151) == 22
