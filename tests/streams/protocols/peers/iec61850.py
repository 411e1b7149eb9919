"""MMS: libiec61850 at both ends. The command is a select-before-operate control of an integer."""

import pyiec61850.pyiec61850 as iec

MEASURED, SETPOINT = "PlantBay/GGIO1.IntIn1.stVal", "PlantBay/GGIO1.ISCSO1"


def serve(host, port, reading, commanded):
    class Control(iec.ControlHandlerForPython):
        def trigger(self):
            commanded(iec.MmsValue_toInt32(self._libiec61850_mms_value))
            self._libiec61850_control_handler_result = iec.CONTROL_RESULT_OK

    model = iec.IedModel_create("Plant")
    device = iec.LogicalDevice_create("Bay", model)
    iec.LogicalNode_create("LLN0", device)
    node = iec.toModelNode(iec.LogicalNode_create("GGIO1", device))
    iec.CDC_INS_create("IntIn1", node, 0)
    target = iec.CDC_INC_create("ISCSO1", node, 0, iec.CDC_CTL_MODEL_SBO_NORMAL)
    server = iec.IedServer_create(model)
    measured = iec.toDataAttribute(iec.IedModel_getModelNodeByObjectReference(model, MEASURED))
    iec.IedServer_updateInt32AttributeValue(server, measured, reading)

    control, subscriber = Control(), iec.ControlSubscriberForPython()
    subscriber.setIedServer(server)
    subscriber.setControlObject(target)
    subscriber.setControlHandler(control)
    subscriber.subscribe()

    iec.IedServer_setLocalIpAddress(server, host)
    iec.IedServer_startThreadless(server, port)
    while iec.IedServer_isRunning(server):
        iec.IedServer_waitReady(server, 20)
        iec.IedServer_processIncomingData(server)
        iec.IedServer_performPeriodicTasks(server)


def _connect_and_read(host, port):
    """Now and then, even with nothing in between, a new connection says "connection lost" to every
    request while it stays connected. Only that is tried again: one that was cut is closed."""
    for _ in range(10):
        connection = iec.IedConnection_create()
        _, error = iec.IedConnection_connect(connection, host, port)
        assert error == iec.IED_ERROR_OK, f"error {error} on connecting"
        read, error = iec.IedConnection_readInt32Value(connection, MEASURED, iec.IEC61850_FC_ST)
        state = iec.IedConnection_getState(connection)
        if (error, state) != (iec.IED_ERROR_CONNECTION_LOST, iec.IED_STATE_CONNECTED):
            break
        iec.IedConnection_close(connection)
    assert error == iec.IED_ERROR_OK, f"error {error} on reading"
    return connection, read


def operate(host, port, setpoint):
    connection, read = _connect_and_read(host, port)
    control = iec.ControlObjectClient_create(SETPOINT, connection)
    assert iec.ControlObjectClient_select(control), "the selection was refused"
    value = iec.MmsValue_newIntegerFromInt32(setpoint)
    assert iec.ControlObjectClient_operate(control, value, 0), "the command was refused"
    iec.IedConnection_close(connection)
    return {"read": read}
