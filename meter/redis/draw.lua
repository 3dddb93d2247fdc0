-- Applies a draw to each rate limit in KEYS. This is rate.Bucket.Draw, step for
-- step, and a property test holds the two together.
--
-- ARGV is the time (0 for Redis's own), two constants and then a draw for each
-- key, packed as in claim.lua.
-- A value is "at debt interval" and then "holder seq tokens ends" for each loan.
-- Times are microseconds since 1970 and spans are nanoseconds: their sum in
-- nanoseconds would be too large to stay exact.
local call, pack, unpack, max, min, ceil = redis.call, struct.pack, struct.unpack, math.max, math.min, math.ceil
local now, loanShare, loanMemory = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
if now == 0 then
  local time = call('TIME')
  now = time[1] * 1000000 + time[2]
end
local full = pack('<ddd', 0, 0, 1)

local function apply(key, draw)
  local holder, seq, interval, burst, need, want, floor, keep = unpack('<sddddddd', draw)
  local stored = call('GET', key) or full
  local at, owed, oldInterval, from = unpack('<ddd', stored)
  local debt = max(0, owed - max(0, now - at) * 1000)
  if oldInterval ~= interval then debt = min(ceil(debt / oldInterval), burst) * interval end
  debt = min(debt, burst * interval)

  local loans, room, lends, repeated = '', math.floor(loanShare / interval), holder ~= '', 0
  while from <= #stored do
    local name, lastSeq, tokens, ends, after = unpack('<sddd', stored, from)
    if ends > now and name == holder and lastSeq <= seq then
      if lastSeq == seq then repeated = tokens end
    elseif ends > now then
      loans, room, lends = loans .. string.sub(stored, from, after - 1), room - tokens, lends and name ~= holder
    end
    from = after
  end

  local available = burst - ceil(debt / interval)
  local needed, added, lent = min(need, available), 0, 0
  if lends and room > 0 then
    added = max(0, min(ceil(room / 2) - keep, available - needed - floor))
    lent = min(keep, room) + added
  end
  if max(lent, repeated) > 0 then loans = loans .. pack('<sddd', holder, seq, max(lent, repeated), now + loanMemory / 1000) end
  local granted = max(needed, min(want - lent, available - floor - added))
  debt = debt + (granted + added) * interval
  local life = max(debt, loans ~= '' and loanMemory or 0) / 1000000 + 1000
  call('SET', key, pack('<ddd', now, debt, interval) .. loans, 'PX', string.format('%d', life))
  return pack('<ddd', granted, lent, debt)
end

local answers = {}
for i = 1, #KEYS do answers[i] = apply(KEYS[i], ARGV[3 + i]) end
return answers
