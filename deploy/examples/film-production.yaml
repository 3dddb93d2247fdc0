# Software for film crews: seats in three tiers, and production slots that each
# bring seats of their own.
version: 1

modules: [script_parsing, compliance_documents, vault]

meters:
  productions: {kind: gauge, over_capacity: {lock_after: 7d, archive_after: 30d}}
  tier1_seats: {kind: gauge}
  tier2_seats: {kind: gauge}
  tier3_seats: {kind: gauge}

plans:
  standard:
    stripe_prices:
      - {key: standard_monthly, amount: "120", per: month}
      - {key: standard_yearly, amount: "1200", per: year}
    modules: [script_parsing, compliance_documents]
    quotas: {productions: {limit: 1}, tier1_seats: {limit: 1}, tier2_seats: {limit: 5}, tier3_seats: {limit: 10}}
  studio:
    stripe_prices:
      - {key: studio_monthly, amount: "240", per: month}
      - {key: studio_yearly, amount: "2400", per: year}
    modules: [script_parsing, compliance_documents, vault]
    quotas: {productions: {limit: 1}, tier1_seats: {limit: 1}, tier2_seats: {limit: 10}, tier3_seats: {limit: 25}}

add_ons:
  tier1_seat:
    adds: {tier1_seats: 1}
    stripe_prices: [{key: tier1_monthly, amount: "30", per: month}, {key: tier1_yearly, amount: "300", per: year}]
  tier2_seat:
    adds: {tier2_seats: 1}
    stripe_prices: [{key: tier2_monthly, amount: "12", per: month}, {key: tier2_yearly, amount: "120", per: year}]
  tier3_ten_seats:
    adds: {tier3_seats: 10}
    stripe_prices: [{key: tier3_monthly, amount: "24", per: month}, {key: tier3_yearly, amount: "240", per: year}]
  production_slot:
    adds: {productions: 1}
    bundle: {tier1_seats: 1, tier2_seats: 2, tier3_seats: 5}
    stripe_prices: [{key: slot_monthly, amount: "60", per: month}, {key: slot_yearly, amount: "600", per: year}]

# The app draws the yellow banners of grace in gold, and those of a lapse in orange.
lifecycle:
  payment_grace: 7d
  cancel_grace: 7d

roles:
  see_billing: [owner, admin]
  change_billing: [owner]

notices:
  webhook: http://127.0.0.1:9000/webhooks/tollgate
  mail:
    holding.locked: [owner]
    holding.archived: [owner]
    payment.failed: [owner]
