-- Reads a page of documents as id, value, id, value. KEYS are their hash and
-- the sorted set of their ids; ARGV is what ZRANGE takes after its key.
local page = {}
for _, id in ipairs(redis.call('ZRANGE', KEYS[2], unpack(ARGV))) do
  page[#page + 1] = id
  page[#page + 1] = redis.call('HGET', KEYS[1], id) or ''
end
return page
