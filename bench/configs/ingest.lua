{{template "wrk.lua"}}
-- Each call is a batch of CloudEvents with ids of their own. The second
-- argument keeps one run's ids apart from another's.
local authorize = init
function init(args)
  authorize(args)
  wrk.headers["Content-Type"] = "application/cloudevents-batch+json"
  local events, now, calls = {}, os.date("!%Y-%m-%dT%H:%M:%SZ"), 0
  for i = 1, {{.Events}} do
    events[i] = string.format('{"specversion":"1.0","source":"bench","id":"@-%d","subject":"org%d","type":"api_requests",' ..
      '"time":"%s","data":{"quantity":1,"model":"large"}}', i, i % {{.Orgs}}, now)
  end
  local batch = "[" .. table.concat(events, ",") .. "]"
  request = function()
    calls = calls + 1
    return wrk.format("POST", nil, nil, (batch:gsub("@", args[2] .. "-" .. calls)))
  end
end
