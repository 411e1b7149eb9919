from tests.fuzz import files, modbus, mqtt, protocol, streams

TARGETS = protocol.TARGETS | streams.TARGETS | modbus.TARGETS | files.TARGETS | mqtt.TARGETS
