# Name your API under upstreams, and write your own plans; docs/catalog.md has every key.
# To apply a change: kubectl apply -k, which restarts the nodes one by one
version: 1
upstreams:
  api: {urls: ["http://api.default.svc:80"]}
meters:
  api_requests: {kind: counter}
routes:
  - {match: "/", upstream: api, charge: {api_requests: 1}}
plans:
  free:
    rate: {limit: 10, per: 1s}
    quotas:
      api_requests: {limit: 1000, per: month}
