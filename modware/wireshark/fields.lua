-- The protocol, its fields and its warnings. People keep these names in filters: never rename one.

local frames = require("frames")

local proto = Proto("modware", "Modware")

local OUTCOMES = {
    [0x00] = "Answered", [0x01] = "Refused", [0x03] = "Malformed", [0x06] = "Busy",
    [0x0A] = "Not sent", [0x0B] = "Unanswered",
}

local field = {}
local function add(kind, name, label, ...)
    field[name] = ProtoField[kind]("modware." .. name, label, ...)
    return field[name]
end

add("uint24", "length", "Length")
add("uint8", "type", "Type", base.HEX, frames.NAMES)
add("string", "magic", "Magic")
add("uint8", "version", "Version")
add("bytes", "data", "Data")
add("string", "item", "Item")

add("uint64", "counter", "Record counter")
add("uint64", "request", "Request number")
add("bytes", "ciphertext", "Ciphertext")
add("bytes", "tag", "Tag (not checked)")
add("string", "undecrypted", "Not decrypted")
add("framenum", "request_in", "Request in", base.NONE, frametype.REQUEST)
add("framenum", "response_in", "Response in", base.NONE, frametype.RESPONSE)
add("relative_time", "response_time", "Response time")

add("uint64", "deadline", "Deadline (microseconds on the session clock)")
add("uint64", "clock", "Session clock (microseconds)")
add("uint64", "echo", "Clock of the last heartbeat received")
add("uint32", "master", "Master")
add("bool", "signed", "Signed", 8, nil, 0x01)
add("bool", "private", "Device connection of its own", 8, nil, 0x01)
add("uint8", "unit", "Unit")
add("uint64", "serial", "Serial number")
add("uint8", "outcome", "Outcome", base.HEX, OUTCOMES)

add("uint32", "stream", "Stream id")
add("string", "stream_name", "Stream name")
add("uint16", "stream_port", "Device's port")
add("string", "origin", "Master's address")
add("uint32", "credit", "Credit (bytes)")
add("bool", "wants_receipt", "Asks for a receipt", 8, nil, 0x01)
add("bool", "timed", "Has a deadline", 8, nil, 0x02)
add("bytes", "stream_data", "Stream data")
add("uint64", "receipt_count", "Records that have asked for a receipt")

-- By msgpack key: the field, and the kind of value that it takes.
local keys = { master = { field = field.master, kind = "number" } }
for _, entry in ipairs({
    { "name", "Name" }, { "client", "Client" }, { "server", "Server" }, { "device", "Device" },
    { "ip", "IP address" }, { "mac", "MAC address" }, { "code", "Reason code" },
    { "message", "Message" }, { "control", "Control message", key = "type" },
    { "error", "Error" },
}) do
    keys[entry.key or entry[1]] = { field = add("string", entry[1], entry[2]), kind = "str" }
end
for _, entry in ipairs({
    { "fingerprint", "Key fingerprint" }, { "responder", "Responder's key fingerprint" },
    { "nonce", "Nonce" }, { "x25519", "X25519 share" }, { "mlkem", "ML-KEM-768 share" },
    { "lane", "Lane" }, { "token", "Token id" }, { "public_key", "Public key" },
    { "signature", "Signature" }, { "confirmation", "Key confirmation" }, { "detail", "Detail" },
    { "ticket", "Ticket" }, { "client_key", "Client's key" }, { "server_key", "Server's key" },
    { "for_client", "Challenge, wrapped for the client" },
    { "for_server", "Challenge, wrapped for the server" },
    { "expected", "Hash of the expected signature" },
}) do
    keys[entry[1]] = { field = add("bytes", entry[1], entry[2]), kind = "bin" }
end

-- In the control messages of streams, these come before `keys`.
local stream_keys = setmetatable({
    id = { field = field.stream, kind = "number" },
    name = { field = field.stream_name, kind = "str" },
    port = { field = field.stream_port, kind = "number", limit = 2 ^ 16 },
    origin = { field = field.origin, kind = "str" },
    size = { field = field.credit, kind = "number" },
}, { __index = keys })

local warning = {}
for _, entry in ipairs({
    { "counter_gap", "Records are missing", "SEQUENCE", "WARN" },
    { "counter_repeat", "A record is out of turn", "SEQUENCE", "WARN" },
    { "counter_late", "A missing record came late", "SEQUENCE", "NOTE" },
    { "bad_frame", "Bad frame", "MALFORMED", "WARN" },
    { "cut_short", "Only the start of this frame is here", "UNDECODED", "NOTE" },
    { "unknown_record", "A record type from a later version", "UNDECODED", "NOTE" },
    { "cannot_decrypt", "Cannot decrypt", "UNDECODED", "WARN" },
    { "refused", "Refused or failed", "RESPONSE_CODE", "NOTE" },
}) do
    local name, text, group, severity = table.unpack(entry)
    warning[name] =
        ProtoExpert.new("modware." .. name, text, expert.group[group], expert.severity[severity])
end

proto.fields, proto.experts = field, warning

return {
    proto = proto, field = field, keys = keys, stream_keys = stream_keys, warning = warning,
    OUTCOMES = OUTCOMES,
}
