-- Joins the dissector to Wireshark: ports, the preferences, TCP reassembly and the columns.

local Capture = require("sessions")
local Streams = require("streams")
local fields = require("fields")
local frames = require("frames")
local messages = require("messages")
local modbus = require("modbus")
local records = require("records")
local tcp = require("tcp")

local proto, field, warning = fields.proto, fields.field, fields.warning

local PORT = 5020
-- Never decrypt later what the first pass did not: Modbus/TCP crashes on a packet new to it.
local UNFOLLOWED = { why = "the first pass did not take it for Modware" }

set_plugin_info({ version = require("version"), description = "Modware dissector" })

proto.prefs.key_log = Pref.string("Key log file", "", "The file that --key-log names")
proto.prefs.stream_ports = Pref.string("Stream ports", "",
    "Read a stream as if its device were on another port, as in: rtu=20000, plc=102")

local function stream_ports()
    local ports = {}
    for entry in proto.prefs.stream_ports:gsub("%s*=%s*", "="):gmatch("[^,%s]+") do
        local name, digits = entry:match("^(.+)=(%d+)$")
        local port = name and tonumber(digits) or 0
        if port >= 1 and port <= 65535 then
            ports[name] = port
        else
            report_failure(("Modware's stream ports: '%s' is not NAME=PORT; write it as in rtu=20000")
                :format(entry))
        end
    end
    return ports
end

local capture, remembered, last_packet

-- Runs before each capture file, and again when a preference changes.
function proto.init()
    -- Windows puts quotes around a copied path.
    local key_log = proto.prefs.key_log:gsub('^%s*"?(.-)"?%s*$', "%1")
    capture = Capture.new(key_log, Streams.new(stream_ports(), tcp.is_claimed))
    remembered, last_packet = {}, nil
end

local function ends(pinfo)
    return tostring(pinfo.src) .. ":" .. pinfo.src_port,
        tostring(pinfo.dst) .. ":" .. pinfo.dst_port
end

-- What the first pass learnt about the bytes at `at`; nil if it never saw them.
local function facts_of(pinfo, what, data, at)
    local key = pinfo.number .. ":" .. at .. ":" .. data:sub(1, frames.HEADER)
    if pinfo.visited then
        return remembered[key]
    end
    local from, to = ends(pinfo)
    local facts = what == "frame" and capture:follow(from, to, data, pinfo.number, pinfo.abs_ts)
        or { on_modware = capture:side(from, to) ~= nil }
    facts.follows = last_packet == pinfo.number
    last_packet, remembered[key] = pinfo.number, remembered[key] or facts
    return facts
end

-- The fence keeps the words when Modbus/TCP clears the column.
local function say(pinfo, facts, words)
    pinfo.cols.info:set((facts and facts.follows and "; " or "") .. words)
    pinfo.cols.info:fence()
end

local function show_frame(tvb, data, pinfo, root, facts)
    local kind, tree = data:byte(4), root:add(proto, tvb())
    tree:add(field.length, tvb(0, 3))
    tree:add(field.type, tvb(3, 1))
    local words, carried
    if frames.is_record(kind) then
        words, carried = records.show(tvb, data, tree, facts or UNFOLLOWED)
    else
        words = messages.show(tvb, data, 4, tree, kind)
    end
    words = (frames.NAMES[kind] or ("Record type 0x%02x"):format(kind)) .. words
    tree:append_text(", " .. words)
    say(pinfo, facts, carried and words .. " | " or words)
    if carried then
        modbus.show_pdu(carried.number, carried.unit, carried.pdu, pinfo, root, carried.is_request)
        pinfo.cols.info:fence()
    end
    pinfo.cols.protocol:set("Modware")
end

local function show_modbus(tvb, pinfo, root, facts)
    if facts.on_modware then
        root:add(proto, tvb()):add_proto_expert_info(
            warning.bad_frame, "Bad frame: plain Modbus on a Modware connection")
    end
    say(pinfo, facts, "")
    modbus.show_adu(tvb, pinfo, root, pinfo.src_port ~= pinfo.match_uint)
    pinfo.cols.info:fence()
    pinfo.cols.protocol:set("Modbus/TCP")
end

local function show_rest(tvb, pinfo, root, facts, problem)
    local tree = root:add(proto, tvb())
    tree:add(field.data, tvb(0, tvb:len()))
    if problem then
        tree:add_proto_expert_info(warning.bad_frame,
            "Bad frame, or the end of one whose start was not captured: " .. problem)
    else
        tree:add_proto_expert_info(warning.cut_short)
    end
    say(pinfo, facts, problem and "[bad frame]" or "[frame cut short]")
    pinfo.cols.protocol:set("Modware")
end

local function dissect(tvb, pinfo, root)
    local data, at = tvb:len() > 0 and tvb:raw(0, tvb:len()) or "", 0
    local segments = {}
    while at < #data do
        local what, size, problem = frames.cut(data, at)
        if not size or at + size > #data then
            if pinfo.can_desegment > 0 and #data == tvb:reported_len() then
                pinfo.desegment_offset = at
                -- With an exact length, TCP would hand over the next packet in two calls.
                pinfo.desegment_len = DESEGMENT_ONE_MORE_SEGMENT
                break
            end
            what, size = "short", #data - at
        end
        local part, bytes = tvb(at, size):tvb(), data:sub(at + 1, at + size)
        local facts = facts_of(pinfo, what, bytes, at)
        if what == "frame" then
            show_frame(part, bytes, pinfo, root, facts)
            segments[#segments + 1] = facts and facts.segment
        elseif what == "modbus" and facts then
            show_modbus(part, pinfo, root, facts)
        elseif size == #data and problem and not (facts and facts.on_modware) then
            return 0 -- some other protocol, as far as anyone can tell
        else
            show_rest(part, pinfo, root, facts, problem)
        end
        at = at + size
    end
    tcp.show(segments, pinfo, root)
    return #data
end

proto.dissector = dissect
DissectorTable.get("tcp.port"):add(PORT, proto)

proto:register_heuristic("tcp", function(tvb, pinfo, root)
    if tvb:len() < 8 or tvb(0, 1):uint() ~= 0 or not frames.recognised(tvb:raw(0, tvb:len())) then
        return false
    end
    pinfo.conversation = proto
    dissect(tvb, pinfo, root) -- a call through `proto` would use up the right to reassemble
    return true
end)
