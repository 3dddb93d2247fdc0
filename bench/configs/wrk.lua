-- Sends the keys in the file named by the first argument, in turn.
function init(args)
  local requests = {}
  for key in io.lines(args[1]) do
    wrk.headers["Authorization"] = "Bearer " .. key
    requests[#requests + 1] = wrk.format()
  end
  -- With no request function, wrk repeats one request without calling Lua.
  if #requests > 1 then
    local turn = 0
    request = function()
      turn = turn % #requests + 1
      return requests[turn]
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
