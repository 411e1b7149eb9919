"""opendnp3 at both ends. The outstation reports each new setpoint as an unsolicited event."""

import queue

import opendnp3 as dnp3

MASTER, OUTSTATION = 1, 10
MEASURED, FEEDBACK = 0, 1  # analog inputs
PATIENCE = 20


class Commands(dnp3.ICommandHandler):
    def __init__(self):
        super().__init__()
        self.setpoints = queue.Queue()

    def Begin(self):
        pass

    def End(self):
        pass

    def Select(self, *_):
        return dnp3.CommandStatus.SUCCESS

    def Operate(self, command, *_):
        self.setpoints.put(command.value)
        return dnp3.CommandStatus.SUCCESS


class Measurements(dnp3.ISOEHandler):
    def __init__(self):
        super().__init__()
        self.polled, self.unsolicited = queue.Queue(), queue.Queue()

    def BeginFragment(self, info):
        self._fragment = self.unsolicited if info.unsolicited else self.polled

    def EndFragment(self, _info):
        pass

    def Process(self, _header, values):
        for each in values:
            if isinstance(each, dnp3.IndexedAnalog):
                self._fragment.put((each.index, each.value.value))


def _next_value(points, index):
    while (point := points.get(timeout=PATIENCE))[0] != index:
        pass
    return point[1]


def _update(outstation, index, value, mode):
    builder = dnp3.UpdateBuilder()
    builder.Update(dnp3.Analog(value), index, mode)
    outstation.Apply(builder.Build())


def serve(host, port, reading, commanded):
    manager = dnp3.DNP3Manager(1)
    mode, endpoint = dnp3.ServerAcceptMode.CloseExisting, dnp3.IPEndpoint(host, port)
    channel = manager.AddTCPServer("server", dnp3.LogLevels(0), mode, endpoint, None)
    config = dnp3.OutstationStackConfig(dnp3.DatabaseConfig(2))
    config.outstation.eventBufferConfig = dnp3.EventBufferConfig.AllTypes(10)
    config.outstation.params.allowUnsolicited = True
    config.link.LocalAddr, config.link.RemoteAddr = OUTSTATION, MASTER
    commands, application = Commands(), dnp3.IOutstationApplication()
    outstation = channel.AddOutstation("outstation", commands, application, config)
    _update(outstation, MEASURED, reading, dnp3.EventMode.Suppress)
    outstation.Enable()
    while True:
        setpoint = commands.setpoints.get()
        commanded(setpoint)
        _update(outstation, FEEDBACK, setpoint, dnp3.EventMode.Force)


def operate(host, port, setpoint):
    manager = dnp3.DNP3Manager(1)
    retry, endpoints = dnp3.ChannelRetry.Default(), [dnp3.IPEndpoint(host, port)]
    channel = manager.AddTCPClient("client", dnp3.LogLevels(0), retry, endpoints, host, None)
    config = dnp3.MasterStackConfig()
    config.link.LocalAddr, config.link.RemoteAddr = MASTER, OUTSTATION
    measurements, application = Measurements(), dnp3.IMasterApplication()
    master = channel.AddMaster("master", measurements, application, config)
    master.Enable()  # It makes an integrity poll, and then enables unsolicited reports.
    read = _next_value(measurements.polled, MEASURED)

    results = queue.Queue()
    master.SelectAndOperate(
        dnp3.AnalogOutputInt16(setpoint),
        0,
        lambda result: results.put([(point.state, point.status) for point in result.to_list()]),
    )
    result = results.get(timeout=PATIENCE)
    assert result == [(dnp3.CommandPointState.SUCCESS, dnp3.CommandStatus.SUCCESS)], result
    unsolicited = _next_value(measurements.unsolicited, FEEDBACK)
    manager.Shutdown()
    return {"read": read, "unsolicited": unsolicited}
