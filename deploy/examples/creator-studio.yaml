# A studio for creators: the app asks before each action, and most caps are soft.
version: 1

modules: [video_templates, workflow_overrides, white_label_reports, premium_support]

meters:
  campaign_run: {kind: counter}
  copy_generate: {kind: counter, metadata: [platform, tokens]}
  asset_generate: {kind: counter}
  scheduler_post: {kind: counter, metadata: [platform]}
  report_export: {kind: counter}
  analytics_sync: {kind: counter, free: true}
  integration_connect: {kind: counter, free: true}
  automation_retry: {kind: counter, free: true}
  workspaces: {kind: gauge}
  seats: {kind: gauge}

plans:
  free:
    values: {analytics_platforms: 1, history_days: 7, saved_campaigns: 3}
    quotas:
      campaign_run: {limit: 3, per: rolling 7d}
      copy_generate: {limit: 30, per: week}
      workspaces: {limit: 1}
      seats: {limit: 1}
  pro:
    stripe_prices: [{key: pro_monthly, amount: "59", per: month}]
    falls_to: free
    modules: [video_templates]
    values: {analytics_platforms: 3, history_days: 90, saved_campaigns: unlimited}
    quotas:
      campaign_run: {limit: 60, per: week, over: warn}
      copy_generate: {limit: unlimited}
      asset_generate: {limit: 200, per: billing_period, over: warn}
      scheduler_post: {limit: 50, per: billing_period}
      report_export: {limit: unlimited}
      workspaces: {limit: 1}
      seats: {limit: 2}
  agency:
    stripe_prices: [{key: agency_monthly, amount: "149", per: month}]
    falls_to: free
    modules: [video_templates, workflow_overrides, white_label_reports]
    values: {analytics_platforms: unlimited, history_days: 365, saved_campaigns: unlimited}
    quotas:
      campaign_run: {limit: unlimited}
      copy_generate: {limit: unlimited}
      asset_generate: {limit: 750, per: billing_period, over: warn}
      scheduler_post: {limit: 200, per: billing_period}
      report_export: {limit: unlimited}
      workspaces: {limit: unlimited}
      seats: {limit: 5}

add_ons:
  seat:
    plans: [pro, agency]
    adds: {seats: 1}
    stripe_prices:
      - {key: pro_seat_monthly, amount: "15", per: month, plans: [pro]}
      - {key: agency_seat_monthly, amount: "20", per: month, plans: [agency]}
  premium_support:
    plans: [agency]
    modules: [premium_support]
    max: 1
    stripe_prices: [{key: support_monthly, amount: "29", per: month}]

grants:
  more_posts:
    plans: [pro, agency]
    credits: {scheduler_post: 100}
    lasts: billing_period
    billable: true
    stripe_prices: [{key: more_posts, amount: "25"}]

codes: {quota_exceeded: LIMIT_REACHED, billing_required: BILLING_REQUIRED}

notices:
  webhook: http://127.0.0.1:9000/webhooks/tollgate
  thresholds: [{percent: 80}]
