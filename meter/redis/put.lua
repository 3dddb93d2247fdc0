-- Writes documents, all or none. Each has two KEYS (the hash of its kind, and
-- the sorted set of that kind's ids) and three ARGV (id, version, body). The
-- last two ARGV are the channel and the signal. A value is "version body".
local count, repeated, follows = #KEYS / 2, true, true
for i = 1, count do
  local stored = redis.call('HGET', KEYS[2 * i - 1], ARGV[3 * i - 2]) or '0 '
  local version, body = ARGV[3 * i - 1], ARGV[3 * i]
  repeated = repeated and stored == version .. ' ' .. body
  follows = follows and string.match(stored, '^%d+') + 1 == tonumber(version)
end
if repeated then return 1 end
if not follows then return 0 end

for i = 1, count do
  redis.call('HSET', KEYS[2 * i - 1], ARGV[3 * i - 2], ARGV[3 * i - 1] .. ' ' .. ARGV[3 * i])
  redis.call('ZADD', KEYS[2 * i], 0, ARGV[3 * i - 2])
end
redis.call('PUBLISH', ARGV[#ARGV - 1], '0 ' .. ARGV[#ARGV])
return 1
