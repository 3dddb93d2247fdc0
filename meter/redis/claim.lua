-- Applies a claim to each counter in KEYS. This is counter.State.Apply, step for
-- step; that has the reasons, and a property test holds the two together.
--
-- ARGV is the channel, the time in milliseconds (0 for Redis's own), four
-- constants, and a claim for each key. Claims, answers and stored values are runs
-- of little-endian doubles, since printing and parsing numbers would cost more than
-- all the rest. A counter is a hash of
--   count      held recall recalled_at [spending]...
--   h:HOLDER   lease seq held answered touched [spending]...
-- A spending is: revision since allowance total. If it has a cap, its revision is
-- written as -1 - revision, and the cap's text follows with a zero byte.
local call, pack, unpack, max, min = redis.call, struct.pack, struct.unpack, math.max, math.min
local channel, now = ARGV[1], tonumber(ARGV[2])
local share, quiet, memory, mostRuns = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])
if now == 0 then
  local time = call('TIME')
  now = time[1] * 1000 + math.floor(time[2] / 1000)
end
local noCount, noHolder = pack('<ddd', 0, 0, 0), pack('<ddddd', 0, 0, 0, 0, 0)

-- Leaves out what has left a rolling window.
local function readSpendings(packed, at, rollingNow)
  local spendings = {}
  while at <= #packed do
    local revision, since, allowance, total, cap
    revision, since, allowance, total, at = unpack('<dddd', packed, at)
    if revision < 0 then revision, cap, at = -1 - revision, unpack('<s', packed, at) end
    if rollingNow == 0 or since > rollingNow then spendings[#spendings + 1] = {revision, since, allowance, total, cap} end
  end
  return spendings
end

local function withSpendings(packed, spendings)
  for i = 1, #spendings do
    local s = spendings[i]
    packed = packed .. (s[5] and pack('<dddds', -1 - s[1], s[2], s[3], s[4], s[5]) or pack('<dddd', s[1], s[2], s[3], s[4]))
  end
  return packed
end

local function compare(a, b)
  if a[1] ~= b[1] then return a[1] - b[1] end
  if a[2] ~= b[2] then return a[2] - b[2] end
  return a[3] - b[3]
end

local function addRun(runs, s, units)
  local at = #runs
  while at > 0 and compare(runs[at], s) >= 0 do
    local run = runs[at]
    if compare(run, s) == 0 and run[5] == s[5] then
      run[4] = run[4] + units
      if run[4] == 0 then table.remove(runs, at) end
      return
    end
    at = at - 1
  end
  if units ~= 0 then table.insert(runs, at + 1, {s[1], s[2], s[3], units, s[5]}) end
end

-- Returns the units that the counter had not heard of.
local function settle(runs, stated, claimed, replaces)
  local spent, place = 0, 0
  for i = 1, #claimed do
    local s, known = claimed[i], nil
    for _ = 1, #stated do -- it nearly always follows the one before
      place = place % #stated + 1
      if compare(stated[place], s) == 0 and stated[place][5] == s[5] then known = place; break end
    end
    local units = s[4] - (known and stated[known][4] or 0)
    if units > 0 or (units < 0 and replaces) then
      addRun(runs, s, units)
      stated[known or #stated + 1], spent = s, spent + units
    end
  end
  return spent
end

local function join(runs, into, from)
  local a, b = runs[into], runs[from]
  if a[3] ~= b[3] or a[5] ~= b[5] then return false end
  a[4] = a[4] + table.remove(runs, from)[4]
  return true
end

local function mergeOldRuns(runs)
  if #runs > mostRuns and runs[1][2] ~= -1 then table.insert(runs, 1, {0, -1, -1, 0}) end
  if #runs == 0 or runs[1][2] ~= -1 then return end
  for i = #runs, 3, -1 do
    for j = runs[i][4] < 0 and i - 1 or 0, 2, -1 do
      if join(runs, j, i) then break end
    end
  end
  local i = 3
  while i <= #runs and #runs > mostRuns do
    if not join(runs, i - 1, i) then i = i + 1 end
  end
end

local function otherHolders(key, field)
  local all, holders = call('HGETALL', key), {}
  for i = 1, #all, 2 do
    if all[i] ~= field and all[i] ~= 'count' then
      local _, _, held, answered, touched = unpack('<ddddd', all[i + 1])
      holders[#holders + 1] = {field = all[i], held = held, answered = answered, touched = touched}
    end
  end
  return ipairs(holders)
end

local function apply(key, claim)
  local field, amends, replaces, wantsRuns, rebound, lease, seq, limit, cap, keep, least, need, want, answers, awaits, gaveUpOn, ttl, rollingNow, firstClaimed =
    unpack('<sBBBBddddddddddddd', claim)
  local rolling = rollingNow > 0
  local stored = call('HMGET', key, 'count', field)
  local count, holder = stored[1] or noCount, stored[2] or noHolder
  local held, recall, recalledAt, firstRun = unpack('<ddd', count)
  local lastLease, lastSeq, mine, answered, _, firstStated = unpack('<ddddd', holder)
  local runs, others, stated = readSpendings(count, firstRun, rollingNow), held - mine, {}
  if answers > recall then answers = 0 end
  if gaveUpOn > recall then gaveUpOn = 0 end

  local pool, spent, overshot = 0, 0, false
  local fresh = lease > lastLease or (lease == lastLease and seq + amends > lastSeq)
  if fresh then
    if lease == lastLease then
      stated = readSpendings(holder, firstStated, rollingNow)
    else
      addRun(runs, {0, rolling and rollingNow + ttl or 0, -1}, mine)
      mine = 0
    end
    if replaces == 1 then
      for _, s in ipairs(stated) do addRun(runs, s, -s[4]); spent = spent - s[4] end
      stated = {}
    end
    spent = spent + settle(runs, stated, readSpendings(claim, firstClaimed, rollingNow), replaces == 1)
    if not rolling then mergeOldRuns(runs) end
    if stored[1] and (not stored[2] or (rolling and others > 0)) then
      for _, other in otherHolders(key, field) do
        local silence = other.touched > 0 and now - other.touched or 0
        if (other.held == 0 and silence > memory) or (rolling and silence > 2 * ttl) then
          others = others - other.held
          call('HDEL', key, other.field)
        end
      end
    end
  end

  local used, overage = 0, 0
  for i = 1, #runs do
    local allowance, units = runs[i][3], max(0, runs[i][4])
    if allowance >= 0 then overage = overage + max(0, units - max(0, allowance - (used - overage))) end
    used = used + units
  end

  if fresh then
    pool = max(0, limit - (used - overage)) + max(0, cap - overage) - others
    local granted = 0
    if pool >= least then granted = min(pool, need) end
    if pool >= max(least, need) and now - recalledAt >= quiet then granted = min(want, need + math.floor((pool - need) / share)) end
    answered = max(answered, mine == 0 and recall or answers)
    overshot = (spent > mine or rebound == 1) and pool < keep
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
    call('HSET', key, 'count', newCount, field, withSpendings(pack('<ddddd', lease, seq, mine, answered, replaces == 1 and 0 or now), stated))
    -- Any other window ends when the lease's first claim said it would.
    if ttl > 0 and (rolling or lease ~= lastLease) then call('PEXPIRE', key, string.format('%d', ttl)) end
  elseif recalling then
    call('HSET', key, 'count', newCount)
  end
  if recalling then call('PUBLISH', channel, string.format('%d %s', recall, key)) end

  local award = pack('<ddddddddd', used, overage, mine, recall, answered, short and awaits or 0, unanswered, silent, pool)
  return (rolling or wantsRuns == 1) and withSpendings(award, runs) or award
end

local awards = {}
for i = 1, #KEYS do awards[i] = apply(KEYS[i], ARGV[6 + i]) end
return awards
