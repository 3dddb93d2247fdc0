-- Applies a meter.Draw to the rate limit at KEYS[1], as meter.Bucket does, on
-- Redis's clock. The value is "at debt interval": microseconds since 1970, then
-- nanoseconds. Their sum in nanoseconds would be too large to stay exact.
local interval, burst = tonumber(ARGV[1]), tonumber(ARGV[2])
local need, want, floor = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]

local debt = 0
local stored = redis.call('GET', KEYS[1])
if stored then
  local at, owed, oldInterval = string.match(stored, '(%d+) (%d+) (%d+)')
  debt = math.max(0, owed - math.max(0, now - at) * 1000)
  if tonumber(oldInterval) ~= interval then debt = math.min(math.ceil(debt / oldInterval), burst) * interval end
  debt = math.min(debt, burst * interval)
end

local available = burst - math.ceil(debt / interval)
local granted = math.max(math.min(need, available), math.min(want, available - floor))
debt = debt + granted * interval
redis.call('SET', KEYS[1], string.format('%d %d %d', now, debt, interval), 'PX', string.format('%d', debt / 1000000 + 1000))
return {granted, debt}
