-- Writes documents, all or none. Each has two KEYS (where it lies, and the
-- sorted set of its kind's ids) and four ARGV (id, version, body, life). One
-- with a life in milliseconds has a key to itself; others are a field of their
-- kind's hash. The last two ARGV are the channel and the signal, if there is
-- one. A value is "version body". An empty body deletes.
local count, repeated, follows = #KEYS / 2, true, true
for i = 1, count do
  local key, id, version, body, life = KEYS[2 * i - 1], unpack(ARGV, 4 * i - 3, 4 * i)
  local stored
  if life == '0' then stored = redis.call('HGET', key, id) else stored = redis.call('GET', key) end
  repeated = repeated and stored == (body ~= '' and version .. ' ' .. body)
  follows = follows and string.match(stored or '0', '^%d+') + 1 == tonumber(version)
end
if repeated then return 1 end
if not follows then return 0 end

for i = 1, count do
  local key, id, version, body, life = KEYS[2 * i - 1], unpack(ARGV, 4 * i - 3, 4 * i)
  if body == '' then
    redis.call('HDEL', key, id)
    redis.call('ZREM', KEYS[2 * i], id)
  elseif life == '0' then
    redis.call('HSET', key, id, version .. ' ' .. body)
    redis.call('ZADD', KEYS[2 * i], 0, id)
  else
    redis.call('SET', key, version .. ' ' .. body, 'PX', life)
  end
end
if ARGV[#ARGV] ~= '' then redis.call('PUBLISH', ARGV[#ARGV - 1], '0 ' .. ARGV[#ARGV]) end
return 1
