# yaml-language-server: $schema=tollgate.schema.json
# What you sell, and how it is served. Check a change with `tollgate validate`,
# and put it in force by sending SIGHUP to `tollgate serve`.
version: 1

# Your API. Each call reaches it with the headers X-Tollgate-Org and X-Tollgate-Plan.
upstreams:
  api: {urls: [$UPSTREAM]}

# What is counted.
meters:
  api_requests: {kind: counter}

# What a call costs, if your API answers it below 400. The most specific match wins.
routes:
  - {match: "/", upstream: api, charge: {api_requests: 1}}
  # - {match: "POST /reports", upstream: api, charge: {api_requests: 10}}
  # - {match: "GET /status", upstream: api, public: true}

# In upgrade order. Past its limit a quota blocks, unless `over` says warn, hold or bill.
plans:
  free:
    rate: {limit: 10, per: 1s}
    quotas:
      api_requests: {limit: 1_000, per: month}
  pro:
    rate: {limit: 100, per: 1s}
    quotas:
      api_requests: {limit: 100_000, per: month, over: warn}
