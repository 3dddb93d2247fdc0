# The demo's catalog. $API stands for the address of its sample API.
version: 1
upstreams:
  api: {urls: ["$API"]}
modules: [public_api, translation]
meters:
  api_requests: {kind: counter}
  translation_chars: {kind: counter}
routes:
  - {match: "/v1/", upstream: api, module: public_api, charge: {api_requests: 1}}
  - match: "POST /v1/translate"
    upstream: api
    module: translation
    charge:
      api_requests: 1
      translation_chars: {reserve: 1000, response_header: X-Chars}
plans:
  free:
    modules: [public_api]
    quotas:
      api_requests: {limit: 5, per: lifetime}
  starter:
    modules: [public_api]
    rate: {limit: 10, per: 1s, burst: 20}
    quotas:
      api_requests: {limit: 1000, per: month}
  growth:
    modules: [public_api, translation]
    rate: {limit: 100, per: 1s, burst: 200}
    quotas:
      api_requests: {limit: 50, per: month, over: bill, stripe_meter: api_overage, unit_price: "0.002"}
      translation_chars: {limit: 1000000, per: month, over: warn}
