-- Applies a meter.Claim to each counter in KEYS. The SQLite store has the same
-- steps in Go, and one test suite holds the two together.
--
-- ARGV is the channel, three constants and then a claim for each key. Claims,
-- answers and stored values are runs of little-endian doubles, since printing and
-- parsing numbers would cost more than all the rest. A counter is a hash of
--   count      held recall recalled_at [spending]...
--   h:HOLDER   lease seq held answered touched [spending]...
-- where a spending is four numbers: revision since allowance total. Those of
-- count are its runs: usage in order, merged while the allowance stays the same
-- unless it is rolling.
local call, pack, unpack, max, min = redis.call, struct.pack, struct.unpack, math.max, math.min
local channel, share, quiet, memory = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
local time = call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local noCount, noHolder = pack('<ddd', 0, 0, 0), pack('<ddddd', 0, 0, 0, 0, 0)

local function readSpendings(packed, from, rollingNow)
  local spendings = {}
  for at = from, #packed, 32 do
    local revision, since, allowance, total = unpack('<dddd', packed, at)
    if rollingNow == 0 or since > rollingNow then spendings[#spendings + 1] = {revision, since, allowance, total} end
  end
  return spendings
end

local function withSpendings(packed, spendings)
  for i = 1, #spendings do
    local s = spendings[i]
    packed = packed .. pack('<dddd', s[1], s[2], s[3], s[4])
  end
  return packed
end

local function compare(s, revision, since, allowance)
  if s[1] ~= revision then return s[1] - revision end
  if s[2] ~= since then return s[2] - since end
  return s[3] - allowance
end

local function addToRuns(runs, rolling, revision, since, allowance, units)
  local at = #runs
  while at > 0 and compare(runs[at], revision, since, allowance) > 0 do at = at - 1 end
  if at > 0 and runs[at][3] == allowance and (not rolling or runs[at][2] == since) then
    runs[at][4] = runs[at][4] + units
  elseif not rolling and at < #runs and runs[at + 1][3] == allowance then
    runs[at + 1] = {revision, since, allowance, runs[at + 1][4] + units}
  else
    table.insert(runs, at + 1, {revision, since, allowance, units})
  end
end

-- Returns the units that the counter had not heard of.
local function settle(runs, spendings, claim, from, rollingNow)
  local spent, place = 0, 0
  for at = from, #claim, 32 do
    local revision, since, allowance, total = unpack('<dddd', claim, at)
    local known
    for _ = 1, #spendings do -- it nearly always follows the one before
      place = place % #spendings + 1
      if compare(spendings[place], revision, since, allowance) == 0 then known = spendings[place]; break end
    end
    local units = total - (known and known[4] or 0)
    if units > 0 and (rollingNow == 0 or since > rollingNow) then
      addToRuns(runs, rollingNow > 0, revision, since, allowance, units)
      if known then known[4] = total else spendings[#spendings + 1] = {revision, since, allowance, total} end
      spent = spent + units
    end
  end
  return spent
end

local function otherHolders(key, field)
  local all, holders = call('HGETALL', key), {}
  for i = 1, #all, 2 do
    if all[i] ~= field and string.sub(all[i], 1, 2) == 'h:' then
      local _, _, held, answered, touched = unpack('<ddddd', all[i + 1])
      holders[#holders + 1] = {field = all[i], held = held, answered = answered, touched = touched}
    end
  end
  return ipairs(holders)
end

local function apply(key, claim)
  local field, lease, seq, limit, cap, keep, least, need, want, answers, awaits, gaveUpOn, ttl, rollingNow, claimed =
    unpack('<sddddddddddddd', claim)
  local rolling = rollingNow > 0
  local stored = call('HMGET', key, 'count', field)
  local count, holder = stored[1] or noCount, stored[2] or noHolder
  local held, recall, recalledAt, firstRun = unpack('<ddd', count)
  local lastLease, lastSeq, mine, answered, _, firstSpending = unpack('<ddddd', holder)
  -- Numbers beyond the latest are from before the counter was lost.
  if answers > recall then answers = 0 end
  if gaveUpOn > recall then gaveUpOn = 0 end
  local others = held - mine

  local fresh = lease > lastLease or (lease == lastLease and seq > lastSeq)
  local pool, spent, overshot, runs, spendings = 0, 0, false, readSpendings(count, firstRun, rollingNow), nil
  if fresh then
    if lease ~= lastLease and mine > 0 then
      addToRuns(runs, rolling, 0, rolling and rollingNow + ttl or 0, -1, mine)
      mine = 0
    end
    spendings = lease == lastLease and readSpendings(holder, firstSpending, rollingNow) or {}
    spent = settle(runs, spendings, claim, claimed, rollingNow)
  end

  local used, overage = 0, 0
  for i = 1, #runs do
    local allowance, units = runs[i][3], runs[i][4]
    if allowance >= 0 then overage = overage + max(0, units - max(0, allowance - (used - overage))) end
    used = used + units
  end

  if fresh then
    -- By now a silent holder has given up its lease, and whatever it spent has left the window.
    if rolling and others > 0 then
      for _, other in otherHolders(key, field) do
        if now - other.touched > 2 * ttl then others = others - other.held; call('HDEL', key, other.field) end
      end
    end
    pool = max(0, limit - (used - overage)) + max(0, cap - overage) - others
    local granted = 0
    if pool >= need then
      granted = need
      if now - recalledAt >= quiet then granted = min(want, need + math.floor((pool - need) / share)) end
    elseif pool >= least then
      granted = pool
    end
    -- A holder that held nothing has nothing to answer for.
    answered = max(answered, mine == 0 and recall or answers)
    overshot = spent > mine and pool < keep and limit + cap > 0
    mine = max(keep, granted)
  end

  local short, unanswered, silent = mine < least, 0, 0
  local recalling = others > 0 and (overshot or (short and (awaits == 0 or awaits > recall)))
  if recalling then recall, awaits, recalledAt = recall + 1, recall + 1, now end
  if short and others > 0 then
    for _, other in otherHolders(key, field) do
      if other.answered < awaits then unanswered = unanswered + other.held end
      if other.answered < min(awaits, gaveUpOn) then silent = silent + other.held end
    end
  end

  local newCount = withSpendings(pack('<ddd', others + mine, recall, recalledAt), runs)
  if fresh then
    if stored[1] and not stored[2] then
      for _, other in otherHolders(key, field) do
        if other.held == 0 and now - other.touched > memory then call('HDEL', key, other.field) end
      end
    end
    call('HSET', key, 'count', newCount, field, withSpendings(pack('<ddddd', lease, seq, mine, answered, now), spendings))
    -- Any other window ends when the lease's first claim said it would.
    if ttl > 0 and (rolling or lease ~= lastLease) then call('PEXPIRE', key, string.format('%d', ttl)) end
  elseif recalling then
    call('HSET', key, 'count', newCount)
  end
  if recalling then call('PUBLISH', channel, string.format('%d %s', recall, key)) end

  local award = pack('<ddddddddd', used, overage, mine, recall, answered, short and awaits or 0, unanswered, silent, pool)
  return rolling and withSpendings(award, runs) or award
end

local awards = {}
for i = 1, #KEYS do awards[i] = apply(KEYS[i], ARGV[4 + i]) end
return awards
