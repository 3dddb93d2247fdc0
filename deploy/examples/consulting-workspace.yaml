# A workspace for consultants: a few costly runs a month, overage by consent,
# and one-time products that bring credits or a module.
version: 1

upstreams:
  app: {urls: ["http://127.0.0.1:9000"]}

modules: [home, billing, boardroom, boardroom_editing, assistant, basic_automations, advanced_automations, integrations, api, sso]

meters:
  orchestrations: {kind: counter}
  seats: {kind: gauge}
  microsites: {kind: gauge} # a demo is a holding with an expiry

routes:
  - {match: /home/, upstream: app, module: home}
  - {match: /billing/, upstream: app, module: billing}
  - {match: GET /boardroom/, upstream: app, module: boardroom}
  - {match: /boardroom/, upstream: app, module: boardroom_editing}
  - {match: /assistant/, upstream: app, module: assistant}
  - {match: /api/, upstream: app, module: api}

plans:
  view_only:
    modules: [home, billing, boardroom]
    quotas: {seats: {limit: 0}, microsites: {limit: 0}}
  core:
    stripe_prices: [{key: core_monthly, amount: "200", per: month}]
    modules: [home, billing, boardroom, boardroom_editing, assistant, basic_automations]
    quotas:
      seats: {limit: 3}
      microsites: {limit: 1}
      orchestrations: &orchestrations
        {limit: 5, per: billing_period, over: bill, opt_in: true, stripe_meter: orchestrations, unit_price: "15"}
  growth:
    stripe_prices: [{key: growth_monthly, amount: "500", per: month}]
    modules: [home, billing, boardroom, boardroom_editing, assistant, basic_automations, advanced_automations, integrations]
    quotas:
      seats: {limit: 8}
      microsites: {limit: 3}
      orchestrations: {<<: *orchestrations, limit: 20}
  scale:
    stripe_prices: [{key: scale_monthly, amount: "1500", per: month}]
    modules: [home, billing, boardroom, boardroom_editing, assistant, basic_automations, advanced_automations, integrations, api, sso]
    quotas:
      seats: {limit: 20}
      microsites: {limit: unlimited}
      orchestrations: {<<: *orchestrations, limit: 100, unit_price: "10"}

grants:
  diagnostic:
    credits: {orchestrations: 1}
    stripe_prices: [{key: diagnostic, amount: "250"}]
  sprint:
    credits: {orchestrations: 10}
    modules: [advanced_automations]
    lasts: 30d
    stripe_prices: [{key: sprint, amount: "2000"}]
    stripe_coupons: [PARTNER_SPRINT]

lifecycle:
  trial: {plan: growth, length: 14d, then: view_only} # remove it to have no trial
  payment_grace: 7d
  read_only: {modules: [boardroom], writable: [home, billing]}

notices:
  webhook: http://127.0.0.1:9000/webhooks/tollgate
  thresholds:
    - {percent: 80, mail: [admin]}
    - {percent: 100, mail: [admin]}
