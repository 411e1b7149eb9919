-- Hands a stream's made-up segments to Wireshark's own TCP dissector, which picks the protocol,
-- reassembles its messages and keeps each connection's state.

local dissector = Dissector.get("tcp")

-- The inner TCP changes these, and the outer one still needs them.
local KEPT = { "src_port", "dst_port", "can_desegment", "desegment_offset", "desegment_len" }

local tcp = {}

function tcp.is_claimed(port)
    return DissectorTable.get("tcp.port"):get_dissector(port) ~= nil
end

-- Wireshark's TCP finds a reassembled message again by its depth in the packet. That depth differs
-- between passes if an earlier segment of the packet ended in mid-message. So a stream's adjacent
-- bytes in one packet become one segment.
local function joined(segments)
    local result, latest = {}, {}
    for _, segment in ipairs(segments) do
        local last = latest[segment.stream]
        if last and last.data ~= "" and segment.data ~= ""
            and last.sequence + #last.data == segment.sequence then
            last.data = last.data .. segment.data
        else
            latest[segment.stream] = setmetatable({}, { __index = segment })
            table.insert(result, latest[segment.stream])
        end
    end
    return result
end

local function show(segment, pinfo, tree)
    local header = ("%04x%04x%08x%08x50%02xffff00000000"):format(
        segment.from, segment.to, segment.sequence % 2 ^ 32, segment.acknowledged % 2 ^ 32,
        segment.flags)
    local bytes, before = ByteArray.new(header), {}
    if segment.data ~= "" then
        bytes:append(ByteArray.new(segment.data, true))
    end
    for _, name in ipairs(KEPT) do
        before[name] = pinfo[name]
    end
    -- A malformed message raises, once Wireshark has marked it. The segments after it still count.
    pcall(dissector.call, dissector, bytes:tvb("Stream"), pinfo, tree)
    for name, value in pairs(before) do
        pinfo[name] = value
    end
end

-- All the segments of one packet.
function tcp.show(segments, pinfo, tree)
    for _, segment in ipairs(joined(segments)) do
        pinfo.cols.info:set(" | ")
        pinfo.cols.info:fence()
        show(segment, pinfo, tree)
        pinfo.cols.info:fence()
        pinfo.cols.protocol:set("Modware")
    end
end

return tcp
