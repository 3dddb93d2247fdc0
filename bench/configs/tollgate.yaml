version: 1
upstreams:
  api: {urls: ["http://{{.API}}"], timeout: 2m}
modules: [public_api]
meters:
  api_requests: {kind: counter}
routes:
  - {match: "/v1/", upstream: api, module: public_api, charge: {api_requests: 1}}
plans:
  bench:
    modules: [public_api]
    rate: {limit: {{.Rate}}, per: 1s, burst: {{.Rate}}}
    quotas:
      api_requests: {limit: {{.Quota}}, per: month, over: block}
