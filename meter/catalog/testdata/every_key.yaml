version: 1
currency: eur
upstreams:
  api: {urls: ["http://127.0.0.1:9000"], timeout: 1s, idle_timeout: 1m, finish_timeout: 1m, paths: exact, preserve_host: true, ca_file: ca.pem, health: {path: /up, every: 1s}}
modules: [export]
meters:
  calls: {kind: counter, free: false, deny: {status: 402, code: spent}, metadata: [model], outage: pass}
  stores: {kind: gauge, over_capacity: {lock_after: 1s, archive_after: 3000d}}
  seats: {kind: gauge}
routes:
  - {match: /v1/, upstream: api, module: export, public: false, charge: {calls: {reserve: 5, response_header: X-Cost}}, statuses: [2xx], shadow: true}
  - {match: /v2/, upstream: api, charge: {calls: 1}}
plans:
  free: {group: main}
  pro:
    aliases: [old]
    group: main
    operator_only: true
    expires: {after: 30d, into: free}
    falls_to: free
    values: {history: 90}
    stripe_prices: [{key: pro, amount: "9.5", per: month}]
    modules: [export]
    rate: {limit: 10, per: 1m, burst: 5}
    quotas:
      calls: {limit: 100, per: month, over: bill, cap: 50, stripe_meter: extra, unit_price: "0.1", opt_in: true}
      stores: {limit: 1}
      seats: [{limit: 1}]
add_ons:
  store: {plans: [pro], adds: {stores: 1}, bundle: {seats: 2}, modules: [export], max: 5, stripe_prices: [{key: store, amount: "5", per: year, plans: [pro]}]}
grants:
  pack: {plans: [pro], credits: {calls: 5}, modules: [export], lasts: month, rollover: 2, billable: true, stripe_prices: [{key: pack, amount: "1"}], stripe_coupons: [GIFT]}
lifecycle:
  trial: {plan: pro, length: 14d, without: [export], then: free}
  payment_grace: 1d
  cancel_grace: 1d
  retention: 1d
  max_pause: 1d
  read_only: {methods: [GET], modules: [export], writable: [export]}
notices:
  webhook: "http://127.0.0.1:9001/notices"
  thresholds: [50, {percent: 90, meters: [calls], mail: [owner]}]
  mail: {payment.failed: [billing]}
  trial_warning: 1d
  deletion_warning: 1d
roles: {see_billing: [owner], change_billing: [owner]}
codes: {invalid_key: A, billing_required: B, module_disabled: C, rate_limited: D, quota_exceeded: E, metering_unavailable: F}
proxy: {trusted_proxies: [10.0.0.0/8], legacy_rate_limit_headers: true, shadow: true}
