# Name your API under upstreams, and write your own plans; docs/catalog.md has every key.
# To apply a change: docker compose restart tollgate
version: 1
upstreams:
  api: {urls: ["http://host.docker.internal:8000"]}
meters:
  api_requests: {kind: counter}
routes:
  - {match: "/", upstream: api, charge: {api_requests: 1}}
plans:
  free:
    rate: {limit: 10, per: 1s}
    quotas:
      api_requests: {limit: 1000, per: month}
