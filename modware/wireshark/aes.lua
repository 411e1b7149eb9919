-- AES-256-CTR, which Wireshark 4.0 does not offer to Lua. It is for reading captures: nothing
-- here runs in constant time. Lua 5.2 and 5.4 share no bit operations, so XOR is a table.

local floor, char, unpack = math.floor, string.char, table.unpack

local XOR = {}
for a = 0, 255 do
    local row, halves = {}, XOR[floor(a / 2)]
    for b = 0, 255 do
        row[b] = a == 0 and b or 2 * halves[floor(b / 2)] + (a + b) % 2
    end
    XOR[a] = row
end

-- Multiplication by 2 in the field.
local DOUBLE = {}
for a = 0, 255 do
    DOUBLE[a] = a < 128 and 2 * a or XOR[2 * a - 256][0x1B]
end

-- The S-box: an inverse, found through the powers of 3, and then the affine map.
local S = { [0] = 0x63 }
local powers = { [0] = 1 }
for n = 1, 255 do
    powers[n] = XOR[powers[n - 1]][DOUBLE[powers[n - 1]]]
end
for n = 0, 254 do
    local rotated, sum = powers[255 - n], 0x63
    for _ = 1, 5 do
        sum = XOR[sum][rotated]
        rotated = rotated * 2 % 256 + floor(rotated / 128)
    end
    S[powers[n]] = sum
end

local SHIFT_ROWS = { 1, 6, 11, 16, 5, 10, 15, 4, 9, 14, 3, 8, 13, 2, 7, 12 }

local aes = {}

-- The 240 bytes of round keys for a 32-byte key.
local function expand(key)
    local w, constant = { key:byte(1, 32) }, 1
    for at = 32, 236, 4 do
        local word = { unpack(w, at - 3, at) }
        if at % 32 == 0 then
            word = { XOR[S[word[2]]][constant], S[word[3]], S[word[4]], S[word[1]] }
            constant = DOUBLE[constant]
        elseif at % 32 == 16 then
            word = { S[word[1]], S[word[2]], S[word[3]], S[word[4]] }
        end
        for n = 1, 4 do
            w[at + n] = XOR[w[at + n - 32]][word[n]]
        end
    end
    return w
end

-- The 16 bytes of keystream of block `number`.
local function block(w, number)
    local state, mixed = {}, {}
    for n = 16, 1, -1 do
        state[n] = XOR[number % 256][w[n]]
        number = floor(number / 256)
    end
    for round = 16, 208, 16 do
        for n = 1, 13, 4 do
            local a, b = S[state[SHIFT_ROWS[n]]], S[state[SHIFT_ROWS[n + 1]]]
            local c, d = S[state[SHIFT_ROWS[n + 2]]], S[state[SHIFT_ROWS[n + 3]]]
            local all, at = XOR[XOR[XOR[a][b]][XOR[c][d]]], round + n
            mixed[n] = XOR[XOR[all[a]][DOUBLE[XOR[a][b]]]][w[at]]
            mixed[n + 1] = XOR[XOR[all[b]][DOUBLE[XOR[b][c]]]][w[at + 1]]
            mixed[n + 2] = XOR[XOR[all[c]][DOUBLE[XOR[c][d]]]][w[at + 2]]
            mixed[n + 3] = XOR[XOR[all[d]][DOUBLE[XOR[d][a]]]][w[at + 3]]
        end
        state, mixed = mixed, state
    end
    for n = 1, 16 do
        mixed[n] = XOR[S[state[SHIFT_ROWS[n]]]][w[224 + n]]
    end
    return mixed
end

-- A function that XORs `data` with the keystream from byte `offset` on.
function aes.stream(key)
    local w, blocks, count = expand(key), {}, 0
    return function(offset, data)
        local out = {}
        for n = 1, #data do
            local at = offset + n - 1
            local number = floor(at / 16)
            if not blocks[number] then
                if count == 4 then -- enough for a search that moves on a byte at a time
                    blocks, count = {}, 0
                end
                blocks[number], count = block(w, number), count + 1
            end
            out[n] = char(XOR[data:byte(n)][blocks[number][at % 16 + 1]])
        end
        return table.concat(out)
    end
end

return aes
