"""COM ports, which wine maps to pseudo-terminals, and the other carriers."""

import pytest
from pymodbus.client import ModbusSerialClient, ModbusUdpClient

from tests.support.master import read, registers, write
from tests.support.serial import Cable, SerialBus, memory
from tests.support.tools import HOST, until
from tests.windows import wine
from tests.windows.plant import run

PATIENT = {"timeout": 10}


@pytest.fixture
def com33(plant):
    """The port is whatever is plugged in at this path."""
    link = wine.PREFIX / "dosdevices" / "com33"
    link.unlink(missing_ok=True)
    link.symlink_to(plant.path / "ttyUSB0")
    yield "COM33"
    link.unlink()


@pytest.mark.parametrize("framing", ["rtu", "ascii"])
def test_a_server_reaches_a_bus_on_a_com_port_also_after_it_was_unplugged(plant, com33, framing):
    plant.on_windows = {"plc1"}
    with SerialBus(plant.path, [memory(1)], framing) as bus:
        url = f"{framing}://{com33}?baud=115200"
        master = plant.start_all({"url": url, **PATIENT}, PATIENT)
        for value in range(1, 30):
            assert master.ask(write(3, value)) == write(3, value)
        assert bus.register(1, 3) == 29
        assert master.ask(read(0, 100)) == registers(0, 0, 0, 29, *[0] * 96)
        bus.cable.unplug()
        assert master.ask(read())[0] == 0x83
        bus.cable.plug_in()
        until(lambda: master.ask(read(3)) == registers(29), 60)
        assert plant.server.stop() == 0


def test_a_master_reaches_a_client_on_a_com_port(plant, com33, device):
    plant.on_windows = {"hmi"}
    plant.cleanup.callback((cable := Cable(plant.path / "ttyUSB0")).close)
    plant.enroll_pair()
    plant.start_keyserver()
    plant.start_server(device.url)
    plant.wait_for_session(plant.start_client({"listen": f"rtu://{com33}?parity=none", **PATIENT}))
    with ModbusSerialClient(cable.far_end, timeout=20, retries=0) as master:
        assert not master.write_register(4, 44).isError()
        assert master.read_holding_registers(4).registers == [44]
    assert device.writes == [write(4, 44)]


def test_a_missing_com_port_is_explained(plant):
    plant.enroll_pair()
    plant.start_keyserver()
    done = run("modware", "check", "--config", plant.server_config("rtu://COM77"), check=False)
    assert done.returncode == 1
    assert "cannot open COM77" in done.stdout and "Device Manager" in done.stdout


def test_a_master_reaches_a_client_over_udp(plant, device):
    plant.on_windows = {"hmi"}
    plant.enroll_pair()
    plant.start_keyserver()
    plant.start_server(device.url)
    port = plant.ports["hmi"]
    plant.wait_for_session(plant.start_client({"listen": f"udp://{HOST}:{port}", **PATIENT}))
    with ModbusUdpClient(HOST, port=port, timeout=20, retries=0) as master:
        assert not master.write_register(4, 44).isError()
    assert device.writes == [write(4, 44)]
