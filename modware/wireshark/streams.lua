-- Follows the streams of a session in the first pass, and turns each into a made-up TCP connection.
--
-- A segment always travels the way its record does: `stream_opened` becomes SYN and ACK,
-- `stream_end` FIN, and `stream_reset` RST.

local frames = require("frames")
local msgpack = require("msgpack")

local FIN, SYN, RST, PSH, ACK = 0x01, 0x02, 0x04, 0x08, 0x10
local FIRST_PORT, LAST_PORT = 10000, 32767 -- made-up ports, below those that systems give out
local HOLE = 2 ^ 20 -- bytes skipped for a loss of unknown size, to get past any unfinished message

local Streams = {}
Streams.__index = Streams

-- `ports` maps a stream's name to the port to show in place of its device's.
-- `is_claimed(port)` says whether Wireshark has a protocol for that port.
function Streams.new(ports, is_claimed)
    return setmetatable({ ports = ports, is_claimed = is_claimed, made_up = 0 }, Streams)
end

function Streams:make_up_port()
    local port
    for _ = FIRST_PORT, LAST_PORT do
        port = FIRST_PORT + self.made_up % (LAST_PORT - FIRST_PORT + 1)
        self.made_up = self.made_up + 1
        if not self.is_claimed(port) then
            break
        end
    end
    return port
end

-- Gives the stream an end for each side. Wireshark tells a reused port by its sequence number.
function Streams:connect(stream, client, port)
    local master_port = self:make_up_port()
    local device_port = self.ports[stream.name] or port or self:make_up_port()
    stream.ends = {
        [client] = { port = master_port, next = self.made_up, losses = client.losses },
        [client.peer] = { port = device_port, next = self.made_up, losses = client.peer.losses },
    }
end

local function segment(stream, side, flags, data)
    local from, to = stream.ends[side], stream.ends[side.peer]
    if from.losses ~= side.losses then
        from.next, from.losses = from.next + HOLE, side.losses
    end
    local at = from.next
    from.next = at + #data + ((flags == SYN or flags == FIN) and 1 or 0)
    return {
        stream = stream, from = from.port, to = to.port, sequence = at, acknowledged = to.next,
        flags = flags + ACK, data = data,
    }
end

local function whole_number(map, key, limit)
    local value = msgpack.get(map, key, "number")
    return value and value > 0 and value < limit and math.floor(value) or nil
end

local function find(session, id)
    session.streams[id] = session.streams[id] or {}
    return session.streams[id]
end

function Streams:on_control(side, map)
    local kind, id = msgpack.get(map, "type", "str"), whole_number(map, "id", 2 ^ 32)
    if not (id and kind and kind:find("^stream_")) then
        return
    elseif kind == "stream_open" then
        side.session.streams[id] = { name = msgpack.get(map, "name", "str") }
        return
    end
    local stream = find(side.session, id)
    if kind == "stream_opened" and not stream.ends then
        self:connect(stream, side.peer, whole_number(map, "port", 2 ^ 16))
        return stream, segment(stream, side, SYN, "")
    elseif stream.ends and (kind == "stream_end" or kind == "stream_reset") then
        return stream, segment(stream, side, kind == "stream_end" and FIN or RST, "")
    end
    return stream
end

function Streams:on_data(side, plaintext)
    local start = frames.stream_header(plaintext)
    local id = start and frames.number(plaintext, 0, 4)
    if not id or id == 0 then
        return
    end
    local stream = find(side.session, id)
    if not stream.ends then -- it was opened before the part that can be read
        self:connect(stream, side.session.client or side)
    end
    return stream, #plaintext > start and segment(stream, side, PSH, plaintext:sub(start + 1)) or nil
end

-- Adds to a record's facts its `stream`, and the `segment` that it stands for.
function Streams:follow(side, kind, facts)
    local plaintext = facts.plaintext
    if facts.missing or (kind == frames.STREAM_DATA and not plaintext) then
        side.losses = (side.losses or 0) + 1
    end
    local map = plaintext and kind == frames.CONTROL and msgpack.map(plaintext, 0)
    if map then
        facts.stream, facts.segment = self:on_control(side, map)
    elseif plaintext and kind == frames.STREAM_DATA then
        facts.stream, facts.segment = self:on_data(side, plaintext)
    end
end

return Streams
