version: 1
currency: eur
codes: {quota_exceeded: LIMIT_REACHED}
roles: {see_billing: [owner, admin], change_billing: [owner]}
proxy: {shadow: true}
upstreams:
  api: {urls: ["http://127.0.0.1:9000"]}
modules: [home, billing, sso, premium_support]
meters:
  calls: {kind: counter}
  posts: {kind: gauge}
  runs: {kind: counter}
routes:
  - {match: "/v1/", upstream: api}
  - {match: "/v2/", upstream: api, shadow: false}
  - {match: "GET /status", upstream: api, public: true}
plans:
  pro:
    aliases: [standard]
    group: personal
    operator_only: true
    expires: {after: 30d, into: free}
    values:
      history_days: 90
      saved_campaigns: unlimited
      white_label: true
      tier: "007"
      rows: 100000
      share: 0.25
      label: Café Pro
    modules: [home, sso]
    quotas:
      runs: {limit: 3, per: rolling 7d}
      calls: {limit: 5000, per: billing_period, over: bill, stripe_meter: overage, opt_in: true}
      posts: {limit: 0}
  free:
    group: personal
    quotas:
      calls: {limit: 1, per: billing_month}
add_ons:
  more_posts: {plans: [standard], adds: {posts: 1000}, modules: [premium_support], max: 10}
  support: {modules: [premium_support]}
lifecycle:
  trial: {plan: standard, length: 14d, without: [sso], then: free}
  payment_grace: 5d
  cancel_grace: 7d
  retention: 60d
  max_pause: 30d
  read_only: {methods: [GET, HEAD], modules: [home], writable: [billing]}
