-- Shows a record: its header, what the first pass learnt about it, and its plaintext.

local fields = require("fields")
local frames = require("frames")
local messages = require("messages")

local field, warning = fields.field, fields.warning

local REQUEST_SIZE, RESPONSE_SIZE, SIGNATURE_SIZE = 15, 10, 384

local function bad(tree, problem)
    tree:add_proto_expert_info(warning.bad_frame, "Bad frame: " .. problem)
    return " [bad frame]"
end

local function show_request(tvb, data, tree)
    if #data <= REQUEST_SIZE then
        return bad(tree, "a request without a PDU")
    end
    local signed, start = data:byte(13) % 2 == 1, REQUEST_SIZE + data:byte(15)
    local stop = signed and #data - 8 - SIGNATURE_SIZE or #data
    if stop <= start then
        return bad(tree, "a request without a PDU")
    end
    tree:add(field.deadline, tvb(0, 8))
    tree:add(field.master, tvb(8, 4))
    tree:add(field.signed, tvb(12, 1))
    tree:add(field.unit, tvb(13, 1))
    local device = messages.printable(data:sub(REQUEST_SIZE + 1, start))
    if device ~= "" then
        tree:add(field.device, tvb(REQUEST_SIZE, start - REQUEST_SIZE), device)
    end
    if signed then
        tree:add(field.serial, tvb(stop, 8))
        tree:add(field.signature, tvb(stop + 8, SIGNATURE_SIZE))
    end
    local pdu = data:sub(start + 1, stop)
    return device ~= "" and " device=" .. device or "", { unit = data:byte(14), pdu = pdu }
end

local function show_response(tvb, data, tree, request)
    if #data <= RESPONSE_SIZE then
        return bad(tree, "a response without a payload")
    end
    local outcome, payload = data:byte(9), data:sub(RESPONSE_SIZE + 1)
    tree:add(field.clock, tvb(0, 8))
    local item = tree:add(field.outcome, tvb(8, 1))
    tree:add(field.private, tvb(9, 1))
    if outcome == 0 then
        local unit = request and request.plaintext and request.plaintext:byte(14)
        if unit then
            tree:add(field.unit, unit):set_generated()
        end
        return "", { unit = unit or 0, pdu = payload }
    end
    -- The device said nothing, so there is no Modbus here: the client makes the exception.
    local code = messages.printable(payload)
    tree:add(field.code, tvb(RESPONSE_SIZE), code)
    local words = ("%s (exception %02X): %s"):format(
        fields.OUTCOMES[outcome] or "Failed", outcome, code)
    item:add_proto_expert_info(warning.refused, words)
    return " " .. words
end

local function show_stream_data(tvb, data, tree)
    local start = frames.stream_header(data)
    if not start then
        return bad(tree, "a stream's record without its header")
    end
    tree:add(field.stream, tvb(0, 4))
    tree:add(field.wants_receipt, tvb(4, 1))
    tree:add(field.timed, tvb(4, 1))
    if start > 5 then
        tree:add(field.clock, tvb(5, 8))
        tree:add(field.deadline, tvb(13, 8))
    end
    if #data > start then
        tree:add(field.stream_data, tvb(start))
    end
    return (" id=%d"):format(frames.number(data, 0, 4))
end

-- Only `stream_open` holds the name, so the stream's other records repeat it.
local function show_stream_name(tree, stream)
    if not (stream and stream.name) then
        return ""
    end
    local name = messages.printable(stream.name)
    tree:add(field.stream_name, name):set_generated()
    return " name=" .. name
end

local function show_plaintext(kind, facts, tree)
    local data = facts.plaintext
    local tvb = data ~= "" and ByteArray.new(data, true):tvb("Decrypted Modware") or nil
    if kind == frames.REQUEST then
        return show_request(tvb, data, tree)
    elseif kind == frames.RESPONSE then
        return show_response(tvb, data, tree, facts.request)
    elseif kind == frames.HEARTBEAT then
        if #data < 16 then
            return bad(tree, "a heartbeat without its clocks")
        end
        tree:add(field.clock, tvb(0, 8))
        tree:add(field.echo, tvb(8, 8))
    elseif kind == frames.STREAM_DATA then
        return show_stream_data(tvb, data, tree)
    elseif kind == frames.STREAM_RECEIPT then
        if #data < 16 then
            return bad(tree, "a receipt without its clock and count")
        end
        tree:add(field.clock, tvb(0, 8))
        tree:add(field.receipt_count, tvb(8, 8))
    elseif kind == frames.CONTROL or (kind >= frames.REKEY_HELLO and frames.NAMES[kind]) then
        return messages.show(tvb, data, 0, tree, kind)
    elseif tvb then
        tree:add(field.data, tvb())
    end
    return ""
end

local function show_counter(item, facts)
    if facts.missing then
        item:add_proto_expert_info(warning.counter_gap, (
            "%.0f record(s) missing before this one: not captured, or dropped on the way"
        ):format(facts.missing))
        return " [counter gap]"
    elseif facts.due then
        item:add_proto_expert_info(warning.counter_repeat, (
            "Record %.0f was due: this one is replayed, reordered or retransmitted"
        ):format(facts.due))
        return " [out of turn]"
    elseif facts.late then
        item:add_proto_expert_info(warning.counter_late)
    end
    return ""
end

local function show_links(tree, facts)
    if facts.response_in then
        tree:add(field.response_in, facts.response_in):set_generated()
    elseif facts.request then
        local micros = math.floor(math.max(facts.elapsed, 0) * 1e6 + 0.5)
        local elapsed = NSTime.new(math.floor(micros / 1e6), micros % 1000000 * 1000)
        tree:add(field.request_in, facts.request.packet):set_generated()
        tree:add(field.response_time, elapsed):set_generated()
    end
end

local records = {}

-- `data` is all of `tvb`. Returns words for the Info column, and any Modbus that the record holds.
function records.show(tvb, data, tree, facts)
    local kind, tag_at = data:byte(4), #data - frames.TAG
    local words = show_counter(tree:add(field.counter, tvb(4, 8)), facts)
    local number = frames.number(data, 12, 8)
    if kind == frames.REQUEST or kind == frames.RESPONSE then
        tree:add(field.request, tvb(12, 8))
        words = (" %.0f"):format(number) .. words
    end
    if kind == frames.REQUEST and number ~= frames.number(data, 4, 8) then
        words = words .. bad(tree, "a request's number must equal its counter")
    elseif not frames.NAMES[kind] then
        tree:add_proto_expert_info(warning.unknown_record)
    end
    if tag_at > frames.HEADER then
        tree:add(field.ciphertext, tvb(frames.HEADER, tag_at - frames.HEADER))
    end
    tree:add(field.tag, tvb(tag_at, frames.TAG))
    show_links(tree, facts)
    if not facts.plaintext then
        local item = tree:add(field.undecrypted, facts.why):set_generated()
        if facts.alarm then
            item:add_proto_expert_info(warning.cannot_decrypt, "Cannot decrypt: " .. facts.why)
        end
        return words
    end
    local more, carried = show_plaintext(kind, facts, tree)
    if carried then
        carried.number, carried.is_request = number, kind == frames.REQUEST
    end
    return words .. more .. show_stream_name(tree, facts.stream), carried
end

return records
