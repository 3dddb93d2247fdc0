# The catalog of every sample. Add to it, but change nothing that a sample was written under.
version: 1
upstreams: {api: {urls: ["$API"]}}
meters:
  calls: {}
  seats: {kind: gauge}
routes: [{match: /v1/, upstream: api, charge: {calls: 1}}]
plans:
  small: {quotas: {calls: {limit: 10, per: month}}}
  hard: {quotas: {calls: {limit: 50, per: month}, seats: {limit: 3}}}
  rolling: {quotas: {calls: {limit: 50, per: rolling 7d}}}
  billed: {quotas: {calls: {limit: 10, per: month, over: bill, stripe_meter: api_overage, unit_price: "0.01"}}}
  larger: {quotas: {calls: {limit: 30, per: month, over: bill, stripe_meter: api_overage, unit_price: "0.01"}}}
  capped: {quotas: {calls: {limit: 10, per: month, over: bill, cap: 20, stripe_meter: api_overage, unit_price: "0.01"}}}
grants:
  day_pack: {credits: {calls: 20}, lasts: 1d, rollover: 8}
