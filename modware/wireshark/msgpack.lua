-- Reads msgpack into nodes that remember where they were.
--
-- A node has `kind`, `at` (from 0) and `size`. A "str", "bin" or "ext" has `value`, and `body`
-- where that begins. A "number" or "boolean" has `value`. An "array" has `items`, and so has a
-- "map", whose keys and values alternate.

local MAX_DEPTH = 16

local function unsigned(bytes)
    local value = 0.0 -- in Lua 5.4 an integer would wrap
    for n = 1, #bytes do
        value = value * 256 + bytes:byte(n)
    end
    return value
end

local function signed(bytes)
    if bytes:byte() < 128 then
        return unsigned(bytes)
    end
    return -1 - unsigned((bytes:gsub(".", function(c) return string.char(255 - c:byte()) end)))
end

local function float(bytes)
    local spare, bias = table.unpack(#bytes == 4 and { 7, 127 } or { 4, 1023 })
    local top, scale = unsigned(bytes:sub(1, 2)), 256 ^ (#bytes - 2)
    local sign, exponent = top < 0x8000 and 1 or -1, math.floor(top % 0x8000 / 2 ^ spare)
    local fraction = (top % 2 ^ spare * scale + unsigned(bytes:sub(3))) / (2 ^ spare * scale)
    if exponent == 2 * bias + 1 then
        return fraction == 0 and sign * math.huge or 0 / 0
    elseif exponent == 0 then
        return sign * fraction * 2 ^ (1 - bias)
    end
    return sign * (1 + fraction) * 2 ^ (exponent - bias)
end

-- By first byte: the kind, and how many bytes hold its length.
local SIZED = {
    [0xC4] = { "bin", 1 }, [0xC5] = { "bin", 2 }, [0xC6] = { "bin", 4 },
    [0xC7] = { "ext", 1 }, [0xC8] = { "ext", 2 }, [0xC9] = { "ext", 4 },
    [0xD9] = { "str", 1 }, [0xDA] = { "str", 2 }, [0xDB] = { "str", 4 },
    [0xDC] = { "array", 2 }, [0xDD] = { "array", 4 },
    [0xDE] = { "map", 2 }, [0xDF] = { "map", 4 },
}
local NUMBERS = {
    [0xCA] = { float, 4 }, [0xCB] = { float, 8 },
    [0xCC] = { unsigned, 1 }, [0xCD] = { unsigned, 2 },
    [0xCE] = { unsigned, 4 }, [0xCF] = { unsigned, 8 },
    [0xD0] = { signed, 1 }, [0xD1] = { signed, 2 }, [0xD2] = { signed, 4 }, [0xD3] = { signed, 8 },
}

local function parse(data, at)
    local function take(size)
        assert(at + size <= #data)
        at = at + math.floor(size)
        return data:sub(at - math.floor(size) + 1, at)
    end

    local function read(depth)
        assert(depth <= MAX_DEPTH)
        local node = { at = at }
        local first, length = take(1):byte(), nil
        if first < 0x80 or first >= 0xE0 then
            node.kind, node.value = "number", first < 0x80 and first or first - 256
        elseif first < 0xA0 then
            node.kind, length = first < 0x90 and "map" or "array", first % 16
        elseif first < 0xC0 then
            node.kind, length = "str", first % 32
        elseif first == 0xC0 then
            node.kind = "nil"
        elseif first == 0xC2 or first == 0xC3 then
            node.kind, node.value = "boolean", first == 0xC3
        elseif NUMBERS[first] then
            node.kind, node.value = "number", NUMBERS[first][1](take(NUMBERS[first][2]))
        elseif first >= 0xD4 and first <= 0xD8 then
            node.kind, length = "ext", 2 ^ (first - 0xD4)
        else
            local sized = assert(SIZED[first])
            node.kind, length = sized[1], unsigned(take(sized[2]))
        end
        if node.kind == "map" or node.kind == "array" then
            node.items = {}
            for _ = 1, node.kind == "map" and 2 * length or length do
                node.items[#node.items + 1] = read(depth + 1)
            end
        elseif length then
            node.body = at
            node.value = take(node.kind == "ext" and length + 1 or length)
        end
        node.size = at - node.at
        return node
    end

    local root = read(0)
    assert(at == #data)
    return root
end

local msgpack = {}

-- The map that fills `data` from offset `at` to its end, or nil.
function msgpack.map(data, at)
    local ok, node = pcall(parse, data, at)
    return ok and node.kind == "map" and node or nil
end

-- The value under `key`, if it is of that kind.
function msgpack.get(map, key, kind)
    for n = 1, #map.items, 2 do
        if map.items[n].value == key and map.items[n + 1].kind == kind then
            return map.items[n + 1].value
        end
    end
end

return msgpack
