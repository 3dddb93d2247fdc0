local function lines(file)
  local all = {}
  for line in io.lines(file) do all[#all + 1] = line end
  return all
end

-- zipf draws from 1 to n, each k with a weight of 1/k.
local function zipf(n)
  local sums, sum = {}, 0
  for k = 1, n do
    sum = sum + 1 / k
    sums[k] = sum
  end
  return function()
    local drawn, low, high = math.random() * sum, 1, n
    while low < high do
      local middle = math.floor((low + high) / 2)
      if sums[middle] < drawn then low = middle + 1 else high = middle end
    end
    return low
  end
end

-- The arguments are a file of keys, the number of this run, and a file of paths.
function init(args)
  local keys, paths = lines(args[1]), lines(args[3])
  wrk.headers["Authorization"] = "Bearer " .. keys[1]
  -- With no request function, wrk repeats one request without calling Lua.
  if #keys > 1 or #paths > 1 then
    math.randomseed(tonumber(args[2]))
    local org, between = zipf(#keys), " HTTP/1.1\r\nHost: " .. wrk.headers["Host"] .. "\r\nAuthorization: Bearer "
    request = function()
      return "GET " .. paths[math.random(#paths)] .. between .. keys[org()] .. "\r\n\r\n"
    end
  end
end

-- wrk's own report rounds its figures and leaves out lines that are zero.
function done(summary, latency)
  local e = summary.errors
  io.write(string.format(
    'result: {"requests":%d,"elapsed_us":%d,"bad_status":%d,"socket_errors":%d,"p50_us":%d,"p99_us":%d}\n',
    summary.requests, summary.duration, e.status, e.connect + e.read + e.write + e.timeout,
    latency:percentile(50), latency:percentile(99)))
end
