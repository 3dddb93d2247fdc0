# The demo's catalog. $API stands for the address of its sample API.
version: 1
upstreams:
  api: {urls: ["$API"]}
modules: [public_api, translation, audit_export]
meters:
  api_requests: {kind: counter}
  translation_chars: {kind: counter}
  emails: {kind: counter}
  seats: {kind: gauge}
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
      seats: {limit: 1}
  starter:
    stripe_prices: [{key: starter_monthly, amount: "49", per: month}, {key: starter_yearly, amount: "490", per: year}]
    modules: [public_api]
    rate: {limit: 10, per: 1s, burst: 20}
    quotas:
      api_requests: {limit: 100_000, per: billing_month}
      emails: {limit: 2_000, per: billing_month, over: hold}
      seats: {limit: 3}
  growth:
    stripe_prices: [{key: growth_monthly, amount: "249", per: month}, {key: growth_yearly, amount: "2490", per: year}]
    modules: [public_api, translation]
    rate: {limit: 100, per: 1s, burst: 200}
    quotas:
      api_requests: {limit: 500_000, per: billing_month, over: bill, stripe_meter: api_overage, unit_price: "0.0004"}
      translation_chars: {limit: 2_000_000, per: billing_month, over: warn}
      emails: {limit: 20_000, per: billing_month, over: hold}
      seats: {limit: 10}
add_ons:
  seat:
    plans: [starter, growth]
    adds: {seats: 1}
    stripe_prices: [{key: seat_monthly, amount: "12", per: month}, {key: seat_yearly, amount: "120", per: year}]
  audit_export:
    plans: [growth]
    modules: [audit_export]
    max: 1
    stripe_prices: [{key: audit_monthly, amount: "40", per: month}, {key: audit_yearly, amount: "400", per: year}]
grants:
  request_pack:
    plans: [starter, growth]
    credits: {api_requests: 100_000}
    lasts: 90d
    stripe_prices: [{key: request_pack, amount: "30"}]
lifecycle:
  trial: {plan: growth, length: 14d}
  retention: 90d
notices:
  webhook: $API/webhooks
