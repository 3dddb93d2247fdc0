-- The Lua set-up's one call per request: key, module, rate and quota, atomically.
-- It does less than Tollgate: it keeps no ledger and refunds no failed request.
local module, second, month = ARGV[1], ARGV[2], ARGV[3]
local org, rate, quota, enabled = unpack(redis.call("HMGET", KEYS[1], "org", "rate", "quota", module))
if not org then return {401} end
if not enabled then return {403} end

local rate_key = "rate:" .. org .. ":" .. second
local calls = redis.call("INCR", rate_key)
if calls == 1 then redis.call("EXPIRE", rate_key, 2) end
if calls > tonumber(rate) then return {429} end

local quota_key = "used:" .. org .. ":" .. month
if redis.call("INCR", quota_key) > tonumber(quota) then
  redis.call("DECR", quota_key)
  return {429}
end
return {200, org}
