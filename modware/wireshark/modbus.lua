-- Hands Modbus to Wireshark's own dissector.
--
-- Lua can reach that only through Modbus/TCP, which tells a query from a response by the port
-- alone. So it gets an MBAP header, and is told that the device's end is on a Modbus port. That is
-- 802, the one for Modbus inside TLS: people do move 502, and Lua cannot read where to.

local DEVICE_PORT = 802
local mbtcp = DissectorTable.get("tls.port"):get_dissector(DEVICE_PORT)

local modbus = {}

function modbus.show_adu(tvb, pinfo, tree, is_request)
    local name = is_request and "dst_port" or "src_port"
    local port = pinfo[name]
    pinfo[name] = DEVICE_PORT
    -- A malformed PDU raises, once Wireshark has marked it. The frames after it still count.
    pcall(mbtcp.call, mbtcp, tvb, pinfo, tree)
    pinfo[name] = port
end

-- The transaction id is the low 16 bits of the request number.
function modbus.show_pdu(number, unit, pdu, pinfo, tree, is_request)
    local header = ("%04x0000%04x%02x"):format(math.floor(number % 0x10000), #pdu + 1, unit)
    local adu = ByteArray.new(header) .. ByteArray.new(pdu, true)
    modbus.show_adu(adu:tvb("Modbus"), pinfo, tree, is_request)
end

return modbus
