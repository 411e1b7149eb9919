"""IEC 60870-5-104: c104, which wraps lib60870, at both ends."""

import signal

import c104

from tests.support.tools import until

STATION, MEASURED, SETPOINT = 47, 11, 12


def _points(end):
    station = end.add_station(common_address=STATION)
    return (
        station.add_point(io_address=MEASURED, type=c104.Type.M_ME_NB_1),
        station.add_point(io_address=SETPOINT, type=c104.Type.C_SE_NB_1),
    )


def serve(host, port, reading, commanded):
    # c104 checks these names and annotations.
    def on_command(
        point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage
    ) -> c104.ResponseState:
        commanded(int(point.value))
        return c104.ResponseState.SUCCESS

    server = c104.Server(ip=host, port=port)
    measured, target = _points(server)
    measured.value = c104.Int16(reading)
    target.on_receive(on_command)
    server.start()
    signal.pause()


def operate(host, port, setpoint):
    client = c104.Client(command_timeout_ms=20_000)
    connection = client.add_connection(ip=host, port=port, init=c104.Init.MUTED)
    measured, target = _points(connection)
    client.start()
    until(lambda: connection.is_connected, what="a connection")
    connection.unmute()
    until(lambda: connection.state == c104.ConnectionState.OPEN, what="STARTDT confirmed")
    assert measured.read(), "the read failed"
    target.value = c104.Int16(setpoint)
    assert target.transmit(cause=c104.Cot.ACTIVATION), "the command was not confirmed"
    read = int(measured.value)
    client.stop()
    return {"read": read}
