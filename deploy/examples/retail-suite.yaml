# A suite for shops: tiers of modules, a metered public API, and messages that
# wait for next month instead of being refused.
version: 1

upstreams:
  app: {urls: ["http://127.0.0.1:9000"]}

modules: [crm, orders, invoicing, email, sms, integrations, public_api, translation, analytics, audit_export, ip_allowlist]

meters:
  api_requests: {kind: counter}
  email_sends: {kind: counter}
  sms_segments: {kind: counter} # client.SMSSegments counts them
  translation_chars: {kind: counter}
  stores: {kind: gauge}
  seats: {kind: gauge} # an open invitation is a holding with an expiry
  storage_mb: {kind: gauge, deny: {status: 413, code: storage_quota_exceeded}}

routes:
  - {match: "/v1/", upstream: app, module: public_api, charge: {api_requests: 1}}
  - {match: "/integrations/v1/", upstream: app, module: integrations, charge: {api_requests: 1}}
  - {match: "/app/orders/", upstream: app, module: orders}

plans:
  starter:
    stripe_prices:
      - {key: starter_monthly, amount: "30", per: month}
      - {key: starter_yearly, amount: "288", per: year}
    modules: [crm, orders, invoicing, email]
    quotas:
      stores: {limit: 1}
      seats: {limit: 3}
      storage_mb: {limit: 5_000}
      email_sends: {limit: 2_000, per: month, over: hold}
  growth:
    stripe_prices:
      - {key: growth_monthly, amount: "100", per: month}
      - {key: growth_yearly, amount: "960", per: year}
    modules: [crm, orders, invoicing, email, sms, integrations, public_api]
    quotas:
      stores: {limit: 3}
      seats: {limit: unlimited}
      storage_mb: {limit: 50_000}
      api_requests: {limit: 100_000, per: month}
      email_sends: {limit: 20_000, per: month, over: hold}
      sms_segments: {limit: 1_000, per: month, over: hold}
  scale:
    stripe_prices:
      - {key: scale_monthly, amount: "300", per: month}
      - {key: scale_yearly, amount: "2880", per: year}
    modules: [crm, orders, invoicing, email, sms, integrations, public_api, translation, analytics, audit_export, ip_allowlist]
    quotas: &scale
      stores: {limit: unlimited}
      seats: {limit: unlimited}
      storage_mb: {limit: 500_000}
      api_requests: {limit: 1_000_000, per: month, over: bill, stripe_meter: api_overage, unit_price: "0.002"}
      email_sends: {limit: 200_000, per: month, over: hold}
      sms_segments: {limit: 10_000, per: month, over: hold}
      translation_chars: {limit: 500_000, per: month, over: hold}
  custom: # each org's own limits and further modules are lasting overrides
    operator_only: true
    modules: [crm, orders, invoicing, email]
    quotas: *scale

lifecycle:
  trial: {plan: scale, length: 14d}
  payment_grace: 10d
  retention: 90d
  max_pause: 90d
  read_only: # the API closes; the app stays readable
    modules: [crm, orders, invoicing, email, sms, translation, analytics, audit_export, ip_allowlist]

roles:
  see_billing: [owner, admin]

notices:
  webhook: http://127.0.0.1:9000/webhooks/tollgate
  thresholds:
    - {percent: 50, mail: [usage]} # the contacts that the org has chosen
    - {percent: 80, mail: [admin]}
    - {percent: 100, mail: [admin, owner]}
  mail:
    trial.ending: [owner]
    payment.failed: [billing]
    org.lapsed: [owner, billing]
    deletion.ahead: [owner]
  deletion_warning: 14d
