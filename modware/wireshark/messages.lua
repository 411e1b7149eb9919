-- Shows the msgpack bodies of VerifyHost, the handshake and control messages.

local fields = require("fields")
local frames = require("frames")
local msgpack = require("msgpack")

local field, warning = fields.field, fields.warning

local messages = {}

-- A peer's text must not drive the terminal that tshark prints to.
function messages.printable(text)
    return (text:sub(1, 500):gsub("[^ -~]", function(c) return ("\\x%02x"):format(c:byte()) end))
end

local function describe(node)
    if node.kind == "str" then
        return messages.printable(node.value)
    elseif node.kind == "number" then
        return ("%.17g"):format(node.value)
    elseif node.items then
        return node.kind
    elseif node.body then
        return ("%d bytes"):format(#node.value)
    end
    return tostring(node.value)
end

local function fits(known, node)
    if node.kind == "number" and not (node.value >= 0 and node.value < (known.limit or 2 ^ 32)) then
        return false
    end
    return known.kind == node.kind
end

local show_items

local function show_value(tvb, tree, key, node, keys)
    local known = keys[key]
    if not known or not fits(known, node) then
        local item = tree:add(field.item, tvb(node.at, node.size), key .. ": " .. describe(node))
        return node.items and show_items(tvb, item, node)
    elseif node.kind == "number" then
        return tree:add(known.field, tvb(node.at, node.size), math.floor(node.value))
    elseif node.kind == "str" then
        return tree:add(known.field, tvb(node.at, node.size), describe(node))
    elseif node.value ~= "" then
        return tree:add(known.field, tvb(node.body, #node.value))
    end
end

function show_items(tvb, tree, parent, keys)
    local step = parent.kind == "map" and 2 or 1
    for n = step, #parent.items, step do
        local key = step == 2 and describe(parent.items[n - 1]) or tostring(n - 1)
        show_value(tvb, tree, key, parent.items[n], keys or fields.keys)
    end
end

-- A signed ticket holds the ticket's own bytes.
local function show_ticket(tvb, data, tree, signed)
    for n = 2, #signed.items, 2 do
        local node = signed.items[n]
        if signed.items[n - 1].value == "ticket" and node.kind == "bin" then
            local ticket = msgpack.map(data:sub(1, node.at + node.size), node.body)
            if ticket then
                show_items(tvb, tree, ticket)
                return ticket
            end
        end
    end
    tree:add_proto_expert_info(warning.bad_frame, "Bad frame: it holds no ticket")
    return signed
end

local function summary(map)
    local words = {}
    for _, key in ipairs({ "type", "name", "client", "server", "mac", "code" }) do
        local value = msgpack.get(map, key, "str")
        if value and value ~= "" then
            table.insert(words, (" %s=%s"):format(key, messages.printable(value)))
        end
    end
    return table.concat(words)
end

-- `data` is all of `tvb`, and the body begins at `at`. Returns words for the Info column.
function messages.show(tvb, data, at, tree, kind)
    local function bad(problem)
        tree:add_proto_expert_info(warning.bad_frame, "Bad frame: " .. problem)
        if at < #data then
            tree:add(field.data, tvb(at, #data - at))
        end
        return " [bad frame]"
    end

    if frames.has_preamble(kind) then
        if #data < at + frames.PREAMBLE or data:sub(at + 1, at + 4) ~= frames.MAGIC then
            return bad("it lacks Modware's magic")
        end
        tree:add(field.magic, tvb(at, 4))
        tree:add(field.version, tvb(at + 4, 1))
        at = at + frames.PREAMBLE
        if data:byte(at) ~= frames.VERSION then
            return bad(("this plugin does not know protocol version %d"):format(data:byte(at)))
        elseif kind == frames.MAC_REQUEST and at == #data then
            return ""
        end
    end
    local map = msgpack.map(data, at)
    if not map then
        return bad("its body is not a msgpack map")
    end
    local control = kind == frames.CONTROL and msgpack.get(map, "type", "str") or ""
    local of_stream = control:find("^stream_") or control == "watch_stream"
    show_items(tvb, tree, map, of_stream and fields.stream_keys)
    if kind == frames.TICKET then
        map = show_ticket(tvb, data, tree, map)
    elseif kind == frames.REFUSAL or kind == frames.REKEY_REFUSAL then
        tree:add_proto_expert_info(warning.refused, "Refused:" .. summary(map))
    elseif control == "stream_reset" then
        tree:add_proto_expert_info(warning.refused, "Reset:" .. summary(map))
    end
    return summary(map)
end

return messages
