"""IEC 60870-5-104: c104, which wraps lib60870, at both ends."""

import signal

import c104

from tests.support.tools import until

STATION, MEASURED, SETPOINT = 47, 11, 12
_CONFIRMED = bytes((49, 1, 7))  # C_SE_NB_1, one object, and a positive activation confirmation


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
    """c104 now and then waits in vain for an answer that it has got. So this goes by what came."""
    frames = []

    def on_frame(connection: c104.Connection, data: bytes) -> None:
        frames.append(data)

    client = c104.Client(command_timeout_ms=2000)
    connection = client.add_connection(ip=host, port=port, init=c104.Init.MUTED)
    measured, target = _points(connection)
    connection.on_receive_raw(on_frame)
    client.start()
    until(lambda: connection.is_connected, what="a connection")
    connection.unmute()
    until(lambda: connection.state == c104.ConnectionState.OPEN, what="STARTDT confirmed")
    measured.read()
    read = until(lambda: int(measured.value), what="a reading")
    target.value = c104.Int16(setpoint)
    target.transmit(cause=c104.Cot.ACTIVATION)
    until(lambda: any(frame[6:9] == _CONFIRMED for frame in frames), what="a confirmation")
    client.stop()
    return {"read": read}
