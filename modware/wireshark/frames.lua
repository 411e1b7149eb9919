-- Frame types, and where one frame ends. Cutting depends on the bytes alone, so that every pass
-- over a capture cuts it alike.

local frames = {
    MAC_REQUEST = 0x01, TICKET = 0x03, CALL = 0x05, HELLO = 0x10, REFUSAL = 0x1F,
    REQUEST = 0x20, RESPONSE = 0x21, HEARTBEAT = 0x22, CONTROL = 0x23, CONTROL_PART = 0x24,
    SWITCH = 0x25, STREAM_DATA = 0x26, STREAM_RECEIPT = 0x27,
    REKEY_HELLO = 0x30, REKEY_REFUSAL = 0x3F,
    MAGIC = "MODW", VERSION = 1,
    PREAMBLE = 5, HEADER = 20, TAG = 32, -- sizes
}

frames.NAMES = {
    [0x01] = "MacRequest", [0x02] = "MacReply", [0x03] = "Ticket", [0x04] = "TicketSignature",
    [0x05] = "Call", [0x06] = "CallChallenge", [0x07] = "CallProof",
    [0x10] = "Hello", [0x11] = "Challenge", [0x12] = "Proof", [0x13] = "Attest",
    [0x1F] = "Refusal",
    [0x20] = "Request", [0x21] = "Response", [0x22] = "Heartbeat", [0x23] = "Control",
    [0x24] = "ControlPart", [0x25] = "Switch", [0x26] = "StreamData", [0x27] = "StreamReceipt",
    [0x30] = "RekeyHello", [0x31] = "RekeyChallenge", [0x32] = "RekeyProof",
    [0x33] = "RekeyAttest", [0x3F] = "RekeyRefusal",
}

local MAX_FRAME = 16384
local MAX_MBAP_LENGTH = 265
-- A record's header: length, type, and two 64-bit numbers that are far from their limit.
local RECORD_PATTERN = "\0[\0-\64].[\32-\63]\0\0\0.....\0\0\0"

-- The big-endian number at offset `at`, which like every offset here counts from 0.
function frames.number(data, at, size)
    local value = size < 8 and 0 or 0.0 -- Lua 5.4 would wrap 64 bits to a negative integer
    for n = at + 1, at + size do
        value = value * 256 + data:byte(n)
    end
    return value
end

function frames.is_record(kind)
    return kind >= frames.REQUEST
end

-- Whether frames of this type begin with the magic and the version.
function frames.has_preamble(kind)
    return kind == frames.MAC_REQUEST or kind == frames.CALL or kind == frames.HELLO
        or kind == frames.REKEY_HELLO
end

-- The size of the header in a StreamData's plaintext, or nil if it is not all there.
function frames.stream_header(plaintext)
    local size = (plaintext:byte(5) or 0) % 4 >= 2 and 21 or 5
    return #plaintext >= size and size or nil
end

local function junk(data, at, problem)
    local found = data:find(RECORD_PATTERN, at + 2)
    return "junk", (found and found - 1 or #data) - at, problem
end

-- What begins at `at`, and its size, which may reach past the data:
--   "frame", "modbus", or "junk" (up to the next record, and with what is wrong);
--   "short", without a size, if more bytes are needed to tell.
function frames.cut(data, at)
    local left = #data - at
    if left < 4 then
        return "short"
    end
    local length, kind = frames.number(data, at, 3), data:byte(at + 4)
    if kind == 0 and data:byte(at + 3) == 0 then
        if left < 6 then
            return "short"
        end
        length = frames.number(data, at + 4, 2)
        if length >= 2 and length <= MAX_MBAP_LENGTH then
            return "modbus", 6 + length
        end
        return junk(data, at, "type 0")
    elseif length > MAX_FRAME then
        return junk(data, at, ("a length of %d, over the limit of %d"):format(length, MAX_FRAME))
    elseif not frames.is_record(kind) then
        if not frames.NAMES[kind] then
            return junk(data, at, ("unknown type 0x%02x"):format(kind))
        end
    elseif 4 + length < frames.HEADER + frames.TAG then
        return junk(data, at, "a record too short for its header and tag")
    elseif left < frames.HEADER then
        return "short"
    elseif frames.number(data, at + 4, 2) + frames.number(data, at + 12, 2) > 0 then
        return junk(data, at, "an impossible counter or request number")
    end
    return "frame", 4 + length
end

-- Whether a segment on an unknown port is Modware's: a first frame, or exactly one record or more.
function frames.recognised(data)
    if data:find("^\0..[\1\5\16]" .. frames.MAGIC) then
        return true
    end
    local at = 0
    while data:find("^" .. RECORD_PATTERN, at + 1) and frames.NAMES[data:byte(at + 4)] do
        local what, size = frames.cut(data, at)
        if what ~= "frame" then
            return false
        end
        at = at + size
    end
    return at > 0 and at == #data
end

return frames
