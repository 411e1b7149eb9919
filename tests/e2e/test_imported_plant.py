"""From a spreadsheet to running services."""

import re

from pymodbus.client import ModbusTcpClient
from pymodbus.server import ModbusTcpServer

from tests.support.plant import run
from tests.support.serial import SerialBus, _Pymodbus, memory
from tests.support.tools import HOST, reserve_port


def test_a_master_reaches_each_row_at_the_printed_unit_though_units_collide(plant):
    def tcp(*units):
        port = reserve_port()
        server = _Pymodbus(ModbusTcpServer, [*map(memory, units)], "socket", address=(HOST, port))
        return plant.cleanup.enter_context(server), f"tcp://{HOST}:{port}"

    meter, gateway = tcp(1), tcp(1, 2)
    serial = plant.cleanup.enter_context(SerialBus(plant.path, [memory(1), memory(2)]))
    bus = serial, serial.url
    rows = {
        "Zähler": (*meter, 1), "Oven": (*gateway, 1), "Mixer": (*gateway, 2),
        "Fan": (*bus, 1), "Pump": (*bus, 2),
    }  # fmt: skip
    table, out = plant.path / "meters.csv", plant.path / "out"
    lines = [f"{name};{url};{unit},0\r\n" for name, (_, url, unit) in rows.items()]
    table.write_bytes("".join(["Meters;;\r\nName;URL;Unit\r\n", *lines]).encode("cp1252"))
    options = ("--server", "plc1", "--out", out, "--listen", f"{HOST}:{plant.ports['hmi']}")
    printed = run("modware", "import", table, *options).stdout
    units = {name: int(unit) for name, unit in re.findall(r"(?m)^(\w+) +(\d+) ", printed)}
    assert units == {"Zähler": 1, "Oven": 3, "Mixer": 2, "Fan": 4, "Pump": 5}

    plant.enroll_pair()
    services = [plant.start_keyserver(wait=False)]
    for role, name in (("server", "plc1"), ("client", "hmi")):
        # What docs/import.md says to fill in.
        file, keys = out / f"{role}.toml", plant.path / name
        text = file.read_text("utf-8").replace(f"/var/lib/modware-{role}", str(keys))
        file.write_text(text.replace("0.0.0.0:5020", f"{HOST}:{plant.ports['plc1']}"), "utf-8")
        services.append(plant.spawn(name, ("modware", role, "--config", file), keys, wait=False))
    for service in services:
        service.ready()

    waiting = plant.master()
    with ModbusTcpClient(HOST, port=plant.ports["hmi"], timeout=10, retries=0) as master:
        for unit in units.values():
            waiting.wait_until_served(unit=unit)
            assert not master.write_register(7, 100 + unit, device_id=unit).isError()
        for name, (device, _, own) in rows.items():
            value = 100 + units[name]
            assert device.register(own, 7) == value
            assert master.read_holding_registers(7, device_id=units[name]).registers == [value]
        assert master.read_holding_registers(7, device_id=6).exception_code == 0x0A
