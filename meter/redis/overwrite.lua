-- Writes a document unless a later version is stored. KEYS are its kind's hash
-- and the sorted set of its ids; ARGV are id, version and body, as in put.lua.
local id, version, body = unpack(ARGV)
-- A key of another type holds no documents, and must not stop a repair.
for i, type in ipairs({'hash', 'zset'}) do
  if redis.call('TYPE', KEYS[i]).ok ~= type then redis.call('DEL', KEYS[i]) end
end
local stored = redis.call('HGET', KEYS[1], id)
if stored and tonumber(string.match(stored, '^(%d+) ') or '0') > tonumber(version) then return {} end
if body == '' then
  redis.call('HDEL', KEYS[1], id)
  redis.call('ZREM', KEYS[2], id)
else
  redis.call('HSET', KEYS[1], id, version .. ' ' .. body)
  redis.call('ZADD', KEYS[2], 0, id)
end
return {}
