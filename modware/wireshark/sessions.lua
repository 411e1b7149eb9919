-- What only the order of packets can tell: counters, keys, and which response answers what.
--
-- Each frame is shown to `Capture:follow` once, in the first pass. Connections are told apart by
-- their ends and their handshakes, since `tshark -2` gives Lua no TCP fields in that pass.

local Cipher = require("cipher")
local KeyLog = require("keylog")
local frames = require("frames")
local msgpack = require("msgpack")

local SEARCH_BUDGET = 4e6 -- guesses in one capture, so that none takes hours to open

local function hello_nonce(body)
    local map = msgpack.map(body, frames.PREAMBLE)
    return map and msgpack.get(map, "nonce", "bin")
end

local Capture = {}
Capture.__index = Capture

function Capture.new(key_log, streams)
    return setmetatable({
        log = KeyLog.new(key_log), streams = streams, budget = SEARCH_BUDGET, sides = {},
    }, Capture)
end

-- A side is one direction of a connection.
function Capture:open(from, to)
    local session = { requests = {}, streams = {} }
    local side, peer = { session = session, gaps = {} }, { session = session, gaps = {} }
    side.peer, peer.peer = peer, side
    side.cipher, peer.cipher = Cipher.new(self, session), Cipher.new(self, session)
    self.sides[from .. ">" .. to], self.sides[to .. ">" .. from] = side, peer
    return side
end

function Capture:side(from, to)
    return self.sides[from .. ">" .. to]
end

-- The cipher that can read this record, if any, with the verdict on its counter put in `facts`.
local function count(side, counter, facts)
    local due = side.due or counter
    if counter >= due then
        if counter > due then
            facts.missing = counter - due
            side.gaps[due] = { before = counter, cipher = side.cipher:copy() }
            side.cipher:lose(facts.missing)
        end
        side.due = counter + 1
        return side.cipher
    end
    local gap = side.gaps[counter]
    if not gap then
        facts.due, facts.why = due, "its counter is out of turn"
        return nil
    end
    facts.late = true
    side.gaps[counter] = nil
    if counter + 1 < gap.before then
        side.gaps[counter + 1] = gap
    end
    return gap.cipher
end

local function link(session, record, facts)
    if record.kind == frames.REQUEST then
        facts.packet, facts.time = record.packet, record.time
        session.requests[record.number] = facts
    elseif record.kind == frames.RESPONSE and session.requests[record.number] then
        facts.request = session.requests[record.number]
        facts.request.response_in = record.packet
        facts.elapsed = record.time - facts.request.time
        session.requests[record.number] = nil
    end
end

function Capture:rekey(side, kind, plaintext)
    if kind == frames.REKEY_HELLO then
        side.offered, side.session.client = plaintext and hello_nonce(plaintext), side
    elseif kind == frames.SWITCH then
        side.session.client = side.session.client or side
        -- The initiator switches first, and may offer the next nonce before the responder follows.
        local role = side.offered and "initiator" or "responder"
        side.cipher = Cipher.new(self, side.session, role, side.offered or side.agreed, true)
        side.peer.agreed, side.offered, side.agreed = side.offered, nil, nil
    end
end

function Capture:follow_record(side, frame, packet, time)
    local record = {
        kind = frame:byte(4), number = frames.number(frame, 12, 8), packet = packet, time = time,
        ciphertext = frame:sub(frames.HEADER + 1, -frames.TAG - 1),
    }
    local facts = {}
    side.session.established = true
    local cipher = count(side, frames.number(frame, 4, 8), facts)
    if cipher then
        facts.plaintext, facts.why, facts.alarm = cipher:decrypt(record)
        link(side.session, record, facts)
        if not facts.late then
            self:rekey(side, record.kind, facts.plaintext)
            self.streams:follow(side, record.kind, facts)
        end
    end
    return facts
end

-- The facts about a frame, for every later look at it. A record may have:
--   plaintext, or why (there is none) and alarm (if that deserves a warning)
--   missing (records before it), late (it fills a gap) or due (the counter that it should have)
--   request (its request's facts) and elapsed, or packet, time and, later, response_in
--   stream and segment: see streams.lua
function Capture:follow(from, to, frame, packet, time)
    local kind, side = frame:byte(4), self:side(from, to)
    if frames.is_record(kind) then
        return self:follow_record(side or self:open(from, to), frame, packet, time)
    end
    -- A bare frame after records means a new connection between the same ports.
    if not side or side.session.established or frames.has_preamble(kind) then
        side = self:open(from, to)
        side.due, side.peer.due, side.session.epoch = 0, 0, time
    end
    if kind == frames.HELLO then
        local nonce = hello_nonce(frame:sub(5))
        side.session.client = side
        side.cipher = Cipher.new(self, side.session, "initiator", nonce)
        side.peer.cipher = Cipher.new(self, side.session, "responder", nonce)
    end
    return {}
end

return Capture
