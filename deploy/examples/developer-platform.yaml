# A platform for developers: personal and team orgs that never trade plans, and
# early users who graduate.
version: 1

meters:
  members: {kind: gauge}
  build_minutes: {kind: counter}

plans:
  free:
    group: personal
    quotas: {members: {limit: 1}, build_minutes: {limit: 300, per: month}}
  pro:
    group: personal
    aliases: [standard]
    falls_to: free
    stripe_prices: [{key: pro_monthly, amount: "20", per: month}]
    quotas: &pro {members: {limit: 1}, build_minutes: {limit: 3_000, per: month}}
  beta:
    group: personal
    operator_only: true
    quotas: *pro
  grace:
    group: personal
    operator_only: true
    expires: {after: 30d, into: free}
    quotas: *pro
  team: # its price is that of the first seat
    group: team
    stripe_prices: [{key: team_monthly, amount: "30", per: month}]
    quotas: {members: {limit: 1}, build_minutes: {limit: 20_000, per: month}}
  enterprise:
    group: team
    operator_only: true
    quotas: {members: {limit: unlimited}, build_minutes: {limit: unlimited}}

add_ons:
  seat:
    plans: [team]
    adds: {members: 1}
    stripe_prices: [{key: seat_monthly, amount: "30", per: month}]

notices:
  webhook: http://127.0.0.1:9000/webhooks/tollgate
  mail:
    plan.changed: [owner]
    plan.scheduled: [owner]
    plan.unscheduled: [owner]
