{{template "wrk.lua"}}
-- Each call has an idempotency key of its own. The second argument keeps one
-- run's keys apart from another's.
local authorize = init
function init(args)
  authorize(args)
  local calls = 0
  request = function()
    calls = calls + 1
    return wrk.format("POST", nil, nil, string.format(
      '{"org":"%s","meter":"api_requests","quantity":1,"idempotency_key":"%s-%d"}', "{{.Org}}", args[2], calls))
  end
end
