-- Marks events as an attempt's, and answers with the index and owner of each that is another's.
--
-- An event's digest is split: two bytes choose a hash, and ten are the field,
-- whose value is the attempt. Small hashes cost a third of what keys would.
-- Time is divided into generations of one life each. A hash expires when the
-- generation after its own ends, or never if it is one of those that are kept.
--
-- Each event has three KEYS: its hash among the kept, in the former generation
-- and in the present one. A caller that has the generation wrong is told the right one.
local generation, life, attempt, replace, marks = tonumber(ARGV[1]), tonumber(ARGV[2]), ARGV[3], ARGV[4] == '1', ARGV[5]
local now = math.floor(redis.call('TIME')[1] / life)
if now ~= generation then return now end
local expiry = string.format('%d', (generation + 2) * life)

local others = {}
for i = 1, #KEYS / 3 do -- each has 11 bytes: the field, and k to keep
  local field, keep = string.sub(marks, 11 * i - 10, 11 * i - 1), string.sub(marks, 11 * i, 11 * i) == 'k'
  local kept, former, present = KEYS[3 * i - 2], KEYS[3 * i - 1], KEYS[3 * i]
  local key, owner = kept, redis.call('HGET', kept, field)
  if not owner then key, owner = former, redis.call('HGET', former, field) end
  if not owner and not keep and redis.call('HSETNX', present, field, attempt) == 1 then
    owner = attempt
    redis.call('EXPIREAT', present, expiry)
  else
    if not owner then key, owner = present, redis.call('HGET', present, field) end
    owner = not replace and owner or attempt
    if keep or replace then redis.call('HSET', keep and kept or key, field, owner) end
  end
  if owner ~= attempt then
    others[#others + 1] = i - 1
    others[#others + 1] = owner
  end
end
return others
