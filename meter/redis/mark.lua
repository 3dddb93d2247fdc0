-- Marks events as an attempt's, and answers 1 for each that is no other's.
--
-- An event's digest is split: two bytes choose a hash, and ten are the field,
-- whose value is the attempt. Small hashes cost a third of what keys would.
-- Time is cut into generations of one life each. A hash expires when the
-- generation after its own ends, or never if it is one of those that are kept.
local stem, attempt, life, marks = KEYS[1], ARGV[1], tonumber(ARGV[2]), ARGV[3]
local generation = math.floor(redis.call('TIME')[1] / life)
local kept, former, present = stem .. 'kept:', stem .. (generation - 1) .. ':', stem .. generation .. ':'
local expiry = string.format('%d', (generation + 2) * life)

local answer = {}
for at = 1, #marks, 15 do -- the hash's name in hex, the field, and k to keep
  local hash, field = string.sub(marks, at, at + 3), string.sub(marks, at + 4, at + 13)
  local owner = redis.call('HGET', kept .. hash, field) or redis.call('HGET', former .. hash, field)
  if string.sub(marks, at + 14, at + 14) == 'k' then
    owner = owner or redis.call('HGET', present .. hash, field) or attempt
    redis.call('HSET', kept .. hash, field, owner)
  elseif not owner then
    local key = present .. hash
    if redis.call('HSETNX', key, field, attempt) == 1 then
      owner = attempt
      redis.call('EXPIREAT', key, expiry)
    else
      owner = redis.call('HGET', key, field)
    end
  end
  answer[#answer + 1] = owner == attempt and 1 or 0
end
return answer
