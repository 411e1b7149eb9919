-- The key log, which may grow during a live capture. A line is "MODWARE1", a Hello's nonce, the
-- initiator's cipher key and the responder's, in hex.

local HEX = " (" .. ("%x"):rep(64) .. ")"
local LINE = "MODWARE1" .. HEX:rep(3)
local OVERLAP = 512 -- bytes read again, in case the last line was only half written

local function unhex(text)
    return (text:gsub("..", function(pair) return string.char(tonumber(pair, 16)) end))
end

local KeyLog = {}
KeyLog.__index = KeyLog

function KeyLog.new(path)
    return setmetatable({ path = path, size = 0, by_nonce = {}, all = {} }, KeyLog)
end

function KeyLog:refresh()
    if self.path == "" then
        return
    end
    local file = io.open(self.path, "rb")
    local start = math.max(self.size - OVERLAP, 0)
    local text = file and file:seek("set", start) and file:read("*a")
    if file then
        file:close()
    end
    self.unreadable = not text
    if text then
        self.size = start + #text
        -- Without its zero bytes, a file that Windows saved as UTF-16 reads like any other.
        for nonce, initiator, responder in text:gsub("\0", ""):gmatch(LINE) do
            nonce = unhex(nonce)
            if not self.by_nonce[nonce] then
                local keys = { initiator = unhex(initiator), responder = unhex(responder) }
                self.by_nonce[nonce] = keys
                table.insert(self.all, keys.initiator)
                table.insert(self.all, keys.responder)
            end
        end
    end
end

-- `role` is "initiator" or "responder".
function KeyLog:key(nonce, role)
    if not self.by_nonce[nonce] then
        self:refresh()
    end
    return self.by_nonce[nonce] and self.by_nonce[nonce][role]
end

function KeyLog:keys()
    self:refresh()
    return self.all
end

return KeyLog
