-- Applies a meter.Claim to the counter at KEYS[1]. The SQLite store has the
-- same steps in Go, and one test suite holds the two together.
--
-- The counter is a hash of used, overage, held, recall, recalled_at and
--   runs       [spending]...   usage in order, merged while the allowance stays the same unless rolling
--   h:HOLDER   lease seq held answered touched [spending]...
-- where a spending is four numbers: revision since allowance total.
local key, field, channel, signal = KEYS[1], 'h:' .. ARGV[1], ARGV[2], ARGV[3]
local arg = {}
for i = 4, #ARGV do arg[i - 3] = tonumber(ARGV[i]) end
local lease, seq, limit, cap, keep, least, need, want, answers, awaits, gaveUpOn, ttl, share, quiet, memory, rollingNow = unpack(arg, 1, 16)
local rolling = rollingNow > 0

local function numbers(text)
  local list = {}
  for word in string.gmatch(text, '%S+') do list[#list + 1] = tonumber(word) end
  return list
end

-- Lua would write large numbers with an exponent.
local function whole(n) return string.format('%d', n) end

local function readSpendings(list, first)
  local spendings = {}
  for i = first, #list, 4 do
    if not rolling or list[i + 1] > rollingNow then spendings[#spendings + 1] = {unpack(list, i, i + 3)} end
  end
  return spendings
end

local function writeSpendings(spendings)
  local words = {}
  for i, s in ipairs(spendings) do words[i] = string.format('%d %d %d %d', unpack(s)) end
  return table.concat(words, ' ')
end

local function compare(a, b)
  for i = 1, 3 do
    if a[i] ~= b[i] then return a[i] - b[i] end
  end
  return 0
end

local function addToRuns(runs, s, units)
  local at = #runs
  while at > 0 and compare(runs[at], s) > 0 do at = at - 1 end
  if at > 0 and runs[at][3] == s[3] and (not rolling or runs[at][2] == s[2]) then
    runs[at][4] = runs[at][4] + units
  elseif not rolling and at < #runs and runs[at + 1][3] == s[3] then
    runs[at + 1] = {s[1], s[2], s[3], runs[at + 1][4] + units}
  else
    table.insert(runs, at + 1, {s[1], s[2], s[3], units})
  end
end

local function eachOtherHolder(visit)
  local all = redis.call('HGETALL', key)
  for i = 1, #all, 2 do
    if all[i] ~= field and string.sub(all[i], 1, 2) == 'h:' then visit(all[i], numbers(all[i + 1])) end
  end
end

local stored = redis.call('HMGET', key, 'used', 'runs', 'held', 'recall', 'recalled_at', field)
local held = tonumber(stored[3]) or 0
local recall, recalledAt = tonumber(stored[4]) or 0, tonumber(stored[5]) or 0
local row = stored[6] and numbers(stored[6]) or {0, 0, 0, 0, 0}
local mine, answered = row[3], row[4]
-- Numbers beyond the latest are from before the counter was lost.
if answers > recall then answers = 0 end
if gaveUpOn > recall then gaveUpOn = 0 end
local others = held - mine
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local fresh = lease > row[1] or (lease == row[1] and seq > row[2])
local pool, spent, overshot, runs, spendings = 0, 0, false, readSpendings(numbers(stored[2] or ''), 1), {}
if fresh then
  if lease == row[1] then
    spendings = readSpendings(row, 6)
  elseif mine > 0 then
    addToRuns(runs, {0, rolling and rollingNow + ttl or 0, -1}, mine)
    mine = 0
  end
  local places = {}
  for at, s in ipairs(spendings) do places[string.format('%d %d %d', unpack(s))] = at end
  for _, s in ipairs(readSpendings(arg, 17)) do
    local at = places[string.format('%d %d %d', unpack(s))] or #spendings + 1
    local units = s[4] - (spendings[at] and spendings[at][4] or 0)
    if units > 0 then
      addToRuns(runs, s, units)
      spendings[at], spent = s, spent + units
    end
  end
end

local used, overage = 0, 0
for _, run in ipairs(runs) do
  if run[3] >= 0 then overage = overage + math.max(0, run[4] - math.max(0, run[3] - (used - overage))) end
  used = used + run[4]
end

if fresh then
  -- By now a silent holder has given up its lease, and whatever it spent has left the window.
  if rolling and others > 0 then
    eachOtherHolder(function(name, other)
      if now - other[5] > 2 * ttl then others = others - other[3]; redis.call('HDEL', key, name) end
    end)
  end
  pool = math.max(0, limit - (used - overage)) + math.max(0, cap - overage) - others
  local granted = 0
  if pool >= need then
    granted = need
    if now - recalledAt >= quiet then granted = math.min(want, need + math.floor((pool - need) / share)) end
  elseif pool >= least then
    granted = pool
  end
  -- A holder that held nothing has nothing to answer for.
  answered = math.max(answered, mine == 0 and recall or answers)
  overshot = spent > mine and pool < keep and limit + cap > 0
  mine = math.max(keep, granted)
end

local short, unanswered, silent = mine < least, 0, 0
local recalling = others > 0 and (overshot or (short and (awaits == 0 or awaits > recall)))
if recalling then
  recall, awaits = recall + 1, recall + 1
  redis.call('HSET', key, 'recall', whole(recall), 'recalled_at', whole(now))
  redis.call('PUBLISH', channel, whole(recall) .. ' ' .. signal)
end
if short and others > 0 then
  eachOtherHolder(function(_, other)
    if other[4] < awaits then unanswered = unanswered + other[3] end
    if other[4] < math.min(awaits, gaveUpOn) then silent = silent + other[3] end
  end)
end

if fresh then
  if not stored[6] and stored[1] then
    eachOtherHolder(function(name, other)
      if other[3] == 0 and now - other[5] > memory then redis.call('HDEL', key, name) end
    end)
  end
  redis.call('HSET', key, 'used', whole(used), 'overage', whole(overage), 'held', whole(others + mine),
    'runs', writeSpendings(runs), field,
    string.format('%d %d %d %d %d %s', lease, seq, mine, answered, now, writeSpendings(spendings)))
  if ttl > 0 then redis.call('PEXPIRE', key, whole(ttl)) end
end
local answer = {used, overage, mine, recall, answered, short and awaits or 0, unanswered, silent, pool}
for _, run in ipairs(rolling and runs or {}) do
  for i = 1, 4 do answer[#answer + 1] = run[i] end
end
return answer
