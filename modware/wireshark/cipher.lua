-- One direction's cipher stream under one key, followed through lost packets.
--
-- The key log cannot check tags, so the only sign of a right key at the right stream position is
-- plaintext that makes sense. Requests, responses, heartbeats and receipts begin with a clock.
-- That finds the position after a gap, and the key of a rekey whose Hello could not be read.

local aes = require("aes")
local frames = require("frames")
local msgpack = require("msgpack")

local CLOCKED = {
    [frames.REQUEST] = true, [frames.RESPONSE] = true, [frames.HEARTBEAT] = true,
    [frames.STREAM_RECEIPT] = true,
}
local MAX_CLOCK = 2 ^ 48 -- microseconds: nine years
local CLOCK_TOLERANCE = 2100 -- seconds: two deadlines, each up to 1000 s from the clock
local MAX_LOST_RECORD = 16384 -- bytes: a stream fills whole frames
local MAX_SEARCH = 256 * 1024 -- stream positions tried after one gap
local KEY_COST = 32 -- trying a key takes about as long as trying this many positions

local Cipher = {}
Cipher.__index = Cipher

-- `capture` has the key log and what is left of the search budget. `session.epoch`, once known,
-- is the capture's time at which the session clock read zero. Without a nonce that the log has,
-- and if `may_search`, every key in the log is a candidate.
function Cipher.new(capture, session, role, nonce, may_search)
    return setmetatable({
        capture = capture, session = session, role = role, nonce = nonce, may_search = may_search,
        offset = 0, slack = 0, -- the next record begins between offset and offset + slack
    }, Cipher)
end

function Cipher:copy()
    local copy = {}
    for name, value in pairs(self) do
        copy[name] = value
    end
    return setmetatable(copy, Cipher)
end

function Cipher:lose(records)
    self.slack = math.min(self.slack + records * MAX_LOST_RECORD, MAX_SEARCH)
end

local function makes_sense(kind, plaintext)
    if CLOCKED[kind] then
        return #plaintext < 8 or frames.number(plaintext, 0, 8) < MAX_CLOCK
    elseif kind == frames.REKEY_HELLO then
        return plaintext:sub(1, 4) == frames.MAGIC
    elseif kind == frames.CONTROL or (kind > frames.REKEY_HELLO and frames.NAMES[kind]) then
        return msgpack.map(plaintext, 0) ~= nil
    end
    return true
end

-- Stricter than `makes_sense`, since a search makes many guesses.
function Cipher:is_found(stream, offset, record)
    self.capture.budget = self.capture.budget - 1
    if stream(offset, record.ciphertext:sub(1, 1)) ~= "\0" then
        return false
    end
    local start = stream(offset, record.ciphertext:sub(1, 13))
    local clock, epoch = frames.number(start, 0, 8), self.session.epoch
    if epoch then
        return math.abs(record.time - clock / 1e6 - epoch) < CLOCK_TOLERANCE
    end
    local flags = record.kind == frames.REQUEST and start:byte(13) or start:byte(10) or 0
    return clock < MAX_CLOCK and flags <= 1
end

function Cipher:find_key(record)
    local left = {}
    for _, key in ipairs(self.candidates) do
        if self.capture.budget <= 0 then
            left = {}
            break
        end
        self.capture.budget = self.capture.budget - KEY_COST
        if self:is_found(aes.stream(key), self.offset, record) then
            table.insert(left, key)
        end
    end
    self.candidates = #left > 1 and left or nil
    self.stream = #left == 1 and aes.stream(left[1]) or nil
end

function Cipher:find_offset(record)
    for offset = self.offset, self.offset + self.slack do
        if self.capture.budget <= 0 then
            break
        elseif self:is_found(self.stream, offset, record) then
            self.offset, self.slack = offset, 0
            return true
        end
    end
    return false
end

-- Not before the first record: until then the proxy may not have written the line.
function Cipher:look_up()
    local log = self.capture.log
    local key = self.nonce and log:key(self.nonce, self.role)
    self.stream = key and aes.stream(key)
    self.candidates = not key and self.may_search and log:keys() or nil
    if log.path == "" then
        self.why = "no key log is set in the protocol's preferences"
    elseif log.unreadable then
        self.why = "the key log cannot be read; check its path in the protocol's preferences"
        return not key
    elseif self.nonce or self.may_search then
        self.why = "the key log has no key for it"
    else
        self.why = "its handshake is not in the capture"
    end
end

function Cipher:give_up(why)
    self.stream, self.why = nil, why
    return nil, why, true
end

function Cipher:read(record)
    local alarm = not self.why and self:look_up()
    local searchable = CLOCKED[record.kind] and #record.ciphertext >= 8
    if self.candidates and searchable and self.slack == 0 then
        self:find_key(record)
    end
    if not self.stream then
        return nil, self.why, alarm
    elseif self.slack > 0 and not searchable then
        return nil, "it follows a gap"
    elseif self.slack > 0 and not self:find_offset(record) then
        return self:give_up("the cipher stream was not found again after a gap")
    end
    local plaintext = self.stream(self.offset, record.ciphertext)
    if not makes_sense(record.kind, plaintext) then
        self.session.epoch = nil
        return self:give_up("the logged key gives nonsense: it is wrong, or a record was altered")
    end
    if searchable then
        self.session.epoch = record.time - frames.number(plaintext, 0, 8) / 1e6
    end
    return plaintext
end

-- The plaintext of the next record; or nil, why not, and whether that deserves a warning.
function Cipher:decrypt(record)
    if record.ciphertext == "" then
        return ""
    end
    local plaintext, why, alarm = self:read(record)
    self.offset = self.offset + #record.ciphertext
    return plaintext, why, alarm
end

return Cipher
