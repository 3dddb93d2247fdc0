# For promtool test rules. Each case lists every alert that fires, so one that fires wrongly fails it too.
rule_files: [../monitoring/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: a busy fleet, with customers at their limits and passing trouble, is quiet
    interval: 1m
    input_series:
      - {series: 'up{job="tollgate", instance="a"}', values: 1x99}
      - {series: 'up{job="tollgate", instance="b"}', values: 1x9 0 0 0 1x80}
      - {series: 'tollgate_requests_forwarded_total{job="tollgate", instance="a", class="2xx"}', values: 0+1000x99}
      - {series: 'tollgate_requests_refused_total{job="tollgate", instance="a", code="quota_exceeded"}', values: 0+500x99}
      - {series: 'tollgate_requests_refused_total{job="tollgate", instance="a", code="upstream_timeout"}', values: 0+10x99}
      - {series: 'tollgate_requests_refused_total{job="tollgate", instance="a", code="metering_unavailable"}', values: 0x9 40x89}
      - {series: 'tollgate_store_failures_total{job="tollgate", instance="a"}', values: 0x9 8x89}
      - {series: 'tollgate_store_repairing{job="tollgate", instance="a"}', values: 0x9 1 0x88}
      - {series: 'tollgate_journal_bytes{job="tollgate", instance="a"}', values: 1x99}
      - {series: 'tollgate_journal_limit_bytes{job="tollgate", instance="a"}', values: 256x99}
      - {series: 'tollgate_ledger_lag_seconds{job="tollgate", instance="a"}', values: 1x9 70 130 1x87}
      - {series: 'tollgate_counter_drift_units{job="tollgate", instance="a", direction="ahead"}', values: 5x29 0x69}
      - {series: 'tollgate_overage_units_total{job="tollgate", instance="a", status="sent"}', values: 0+100x99}
      - {series: 'tollgate_overage_pending_units{job="tollgate", instance="a"}', values: 0x9 7x4 0x84}
      - {series: 'tollgate_report_round_timestamp_seconds{job="tollgate", instance="a"}', values: 0x4 300+60x94}
      - {series: 'tollgate_report_round_timestamp_seconds{job="tollgate", instance="b"}', values: 0x99}
      - {series: 'tollgate_stripe_sweep_timestamp_seconds{job="tollgate", instance="a"}', values: 0x4 300+60x94}
      - {series: 'tollgate_stripe_problems{job="tollgate", instance="a", kind="unknown_customer"}', values: 3x99}
      - {series: 'tollgate_stripe_webhooks_total{job="tollgate", instance="a", outcome="bad_signature"}', values: 0x9 1x89}
      - {series: 'tollgate_catalog_reloads_total{job="tollgate", instance="a", outcome="applied"}', values: 0+1x99}
      - {series: 'tollgate_notice_attempts_total{job="tollgate", instance="a", queue="webhook", status="pending"}', values: 0+1x99}
      - {series: 'tollgate_notice_attempts_total{job="tollgate", instance="a", queue="held", status="pending"}', values: 0x9 2x89}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[100m])
        eval_time: 99m
        exp_samples: []

  - name: one node stops, and then the other
    interval: 1m
    input_series:
      - {series: 'up{job="tollgate", instance="a"}', values: 0x20}
      - {series: 'up{job="tollgate", instance="b"}', values: 1x9 0x10}
    promql_expr_test:
      - expr: &firing group by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="TollgateNodeDown"}', value: 1}
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - {labels: '{alertname="TollgateNodeDown"}', value: 1}
          - {labels: '{alertname="TollgateNoNodeUp"}', value: 1}

  - name: Redis is away, and comes back empty
    interval: 1m
    input_series:
      - {series: 'up{job="tollgate", instance="a"}', values: 1x99}
      - {series: 'tollgate_store_failures_total{job="tollgate", instance="a"}', values: 0+60x9 540x30}
      - {series: 'tollgate_requests_refused_total{job="tollgate", instance="a", code="metering_unavailable"}', values: 0+60x9 540x30}
      - {series: 'tollgate_outage_passes_total{job="tollgate", instance="a"}', values: 0+5x9 45x30}
      - {series: 'tollgate_store_repairing{job="tollgate", instance="a"}', values: 0x9 1x9 0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 8m
        exp_samples:
          - {labels: '{alertname="TollgateMeteringUnavailable"}', value: 1}
          - {labels: '{alertname="TollgateQuotasNotEnforced"}', value: 1}
          - {labels: '{alertname="TollgateStoreFailing"}', value: 1}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="TollgateQuotasNotEnforced"}', value: 1}
          - {labels: '{alertname="TollgateRepairStuck"}', value: 1}
      - expr: *firing
        eval_time: 30m
        exp_samples: []

  - name: ClickHouse is away until the journal fills
    interval: 1m
    input_series:
      - {series: 'up{job="tollgate", instance="a"}', values: 1x99}
      - {series: 'tollgate_ledger_lag_seconds{job="tollgate", instance="a"}', values: 0+60x40}
      - {series: 'tollgate_journal_bytes{job="tollgate", instance="a"}', values: 0+4x25 100x14}
      - {series: 'tollgate_journal_limit_bytes{job="tollgate", instance="a"}', values: 100x40}
      - {series: 'tollgate_journal_full{job="tollgate", instance="a"}', values: 0x24 1x15}
      - {series: 'tollgate_uncounted_requests_total{job="tollgate", instance="a"}', values: 0x24 9+9x15}
      - {series: 'tollgate_unrecorded_replies_total{job="tollgate", instance="a"}', values: 0x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="TollgateLedgerLagging"}', value: 1}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="TollgateJournalFilling"}', value: 1}
          - {labels: '{alertname="TollgateLedgerLagging"}', value: 1}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="TollgateJournalFilling"}', value: 1}
          - {labels: '{alertname="TollgateJournalFull"}', value: 1}
          - {labels: '{alertname="TollgateLedgerLagging"}', value: 1}
          - {labels: '{alertname="TollgateUsageNotRecorded"}', value: 1}

  - name: damage is found at start-up, before the first scrape, and the disk then fails
    interval: 1m
    input_series:
      - {series: 'up{job="tollgate", instance="a"}', values: 1x99}
      - {series: 'tollgate_journal_damaged_segments_total{job="tollgate", instance="a"}', values: 1x70}
      - {series: 'tollgate_unrecorded_replies_total{job="tollgate", instance="a"}', values: 0x9 1x60}
      - {series: 'tollgate_counter_drift_units{job="tollgate", instance="a", direction="ahead"}', values: 12x70}
    promql_expr_test:
      - expr: *firing
        eval_time: 0m
        exp_samples:
          - {labels: '{alertname="TollgateJournalDamaged"}', value: 1}
      - expr: *firing
        eval_time: 11m
        exp_samples:
          - {labels: '{alertname="TollgateJournalDamaged"}', value: 1}
          - {labels: '{alertname="TollgateUsageNotRecorded"}', value: 1}
      - expr: *firing
        eval_time: 66m
        exp_samples:
          - {labels: '{alertname="TollgateCountersDrifted"}', value: 1}
          - {labels: '{alertname="TollgateJournalDamaged"}', value: 1}

  - name: a node restarts quickly, and later dies with leases and is retired
    interval: 1m
    input_series:
      - {series: 'up{job="tollgate", instance="a"}', values: 1x99}
      - {series: 'tollgate_stranded_leases{job="tollgate", instance="a"}', values: 0 3 3 0x6 3x10 0x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 16m
        exp_samples:
          - {labels: '{alertname="TollgateLeasesStranded"}', value: 1}
      - {expr: *firing, eval_time: 23m, exp_samples: []}

  - name: each sweep finds one org's account unreadable
    interval: 1m
    input_series:
      - {series: 'up{job="tollgate", instance="a"}', values: 1x99}
      - {series: 'tollgate_unreadable_documents_total{job="tollgate", instance="a", org="acme", kind="account"}', values: 1+2x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="TollgateDocumentUnreadable"}', value: 1}

  - name: an upstream hangs
    interval: 1m
    input_series:
      - {series: 'up{job="tollgate", instance="a"}', values: 1x99}
      - {series: 'tollgate_upstream_healthy_addresses{job="tollgate", instance="a", upstream="api"}', values: 0x20}
      - {series: 'tollgate_requests_forwarded_total{job="tollgate", instance="a", class="2xx"}', values: 50x20}
      - {series: 'tollgate_requests_refused_total{job="tollgate", instance="a", code="upstream_timeout"}', values: 0+9x20}
      - {series: 'tollgate_requests_refused_total{job="tollgate", instance="a", code="overloaded"}', values: 0+9x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="TollgateUpstreamDown"}', value: 1}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="TollgateOverloaded"}', value: 1}
          - {labels: '{alertname="TollgateUpstreamDown"}', value: 1}
          - {labels: '{alertname="TollgateUpstreamFailing"}', value: 1}

  - name: a release goes wrong
    interval: 1m
    input_series:
      - {series: 'up{job="tollgate", instance="a"}', values: 1x99}
      - {series: 'tollgate_catalog_reloads_total{job="tollgate", instance="a", outcome="refused"}', values: 0 1x79}
      - {series: 'tollgate_requests_refused_total{job="tollgate", instance="a", code="internal_error"}', values: 0 1x79}
      - {series: 'tollgate_unreported_costs_total{job="tollgate", instance="a"}', values: 0+3x30 90x49}
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="TollgateCatalogRefused"}', value: 1}
          - {labels: '{alertname="TollgateInternalErrors"}', value: 1}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="TollgateCatalogRefused"}', value: 1}
          - {labels: '{alertname="TollgateCostsNotReported"}', value: 1}
      - expr: *firing
        eval_time: 70m
        exp_samples: []

  - name: overage stays pending while nodes take turns at reporting
    interval: 1m
    input_series:
      - {series: 'up{job="tollgate", instance="a"}', values: 1x99}
      - {series: 'tollgate_overage_pending_units{job="tollgate", instance="a"}', values: 7x19 0x20}
      - {series: 'tollgate_overage_pending_units{job="tollgate", instance="b"}', values: 0x19 7x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 29m
        exp_samples: []
      - expr: *firing
        eval_time: 31m
        exp_samples:
          - {labels: '{alertname="TollgateOveragePending"}', value: 1}

  - name: billing stalls
    interval: 1m
    input_series:
      - {series: 'up{job="tollgate", instance="a"}', values: 1x99}
      - {series: 'tollgate_report_round_timestamp_seconds{job="tollgate", instance="a"}', values: 60x99}
      - {series: 'tollgate_stripe_sweep_timestamp_seconds{job="tollgate", instance="a"}', values: 60x99}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples: []
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="TollgateStripeSweepStalled"}', value: 1}
      - expr: *firing
        eval_time: 95m
        exp_samples:
          - {labels: '{alertname="TollgateReportsStalled"}', value: 1}
          - {labels: '{alertname="TollgateStripeSweepStalled"}', value: 1}

  - name: Stripe is set up wrongly
    interval: 1m
    input_series:
      - {series: 'up{job="tollgate", instance="a"}', values: 1x99}
      - {series: 'tollgate_overage_units_total{job="tollgate", instance="a", status="rejected"}', values: 0 40x39}
      - {series: 'tollgate_meter_events_dropped_total{job="tollgate", instance="a"}', values: 0 1x39}
      - {series: 'tollgate_stripe_webhooks_total{job="tollgate", instance="a", outcome="bad_signature"}', values: 0+1x40}
      - {series: 'tollgate_stripe_problems{job="tollgate", instance="a", kind="unknown_price"}', values: 1x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="TollgateMeterEventsDropped"}', value: 1}
          - {labels: '{alertname="TollgateOverageNotBilled"}', value: 1}
      - expr: *firing
        eval_time: 35m
        exp_samples:
          - {labels: '{alertname="TollgateMeterEventsDropped"}', value: 1}
          - {labels: '{alertname="TollgateOverageNotBilled"}', value: 1}
          - {labels: '{alertname="TollgateStripeProblems"}', value: 1}
          - {labels: '{alertname="TollgateStripeWebhooksRefused"}', value: 1}

  - name: the app's webhook is down
    interval: 1m
    input_series:
      - {series: 'up{job="tollgate", instance="a"}', values: 1x99}
      - {series: 'tollgate_notice_attempts_total{job="tollgate", instance="a", queue="webhook", status="failed"}', values: 0 1x29}
      - {series: 'tollgate_notice_attempts_total{job="tollgate", instance="a", queue="held", status="pending"}', values: 0x4 1x4 2x4 3x4 4x4 5x4 6}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="TollgateNoticesFailed"}', value: 1}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="TollgateHeldWorkStuck"}', value: 1}
          - {labels: '{alertname="TollgateNoticesFailed"}', value: 1}
