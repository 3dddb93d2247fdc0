# Prometheus rules. They expect the nodes' control port to be scraped as the job "tollgate".
# Critical means that customers are refused or usage is lost, now or soon.
groups:
  - name: tollgate-traffic
    rules:
      - alert: TollgateNoNodeUp
        expr: absent(up{job="tollgate"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No node answers Prometheus."
          action: >-
            Read a node's log. It does not start without Redis, ClickHouse and a valid catalog, and says which it lacks. If
            nodes run, check that Prometheus scrapes their control port as the job "tollgate".

      - alert: TollgateNodeDown
        expr: up{job="tollgate"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          action: >-
            Start it again on its data directory. Until then its leases count as used, and its last usage is not billed. If
            it will not come back, run `tollgate journal ship` on that directory.

      - alert: TollgateMeteringUnavailable
        expr: sum by (job) (rate(tollgate_requests_refused_total{code="metering_unavailable"}[2m])) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "Customers get 503 because their calls cannot be metered."
          action: >-
            Ask a node for /readyz. If `store` is down, bring Redis back; if `journal` is, see TollgateJournalFull.

      - alert: TollgateOverloaded
        expr: rate(tollgate_requests_refused_total{code="overloaded"}[2m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} turns customers away for lack of room."
          action: >-
            Look for a slow upstream that holds requests in flight. Otherwise add nodes, or raise --max-connections.

      - alert: TollgateInternalErrors
        expr: increase(tollgate_requests_refused_total{code="internal_error"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has answered customers with 500."
          action: >-
            This is a fault in Tollgate. Report it with the error or stack from that node's log.

      - alert: TollgateUpstreamDown
        expr: tollgate_upstream_healthy_addresses == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no healthy address of the upstream {{ $labels.upstream }}."
          action: >-
            Check that upstream, and that the node can reach the addresses in the catalog. Failed calls are not charged.

      - alert: TollgateUpstreamFailing
        expr: |
          sum by (job) (rate(tollgate_requests_refused_total{code=~"upstream_unavailable|upstream_timeout"}[5m]))
            > 0.05 * sum by (job) (rate(tollgate_requests_forwarded_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5 calls get no reply from their upstream for every 100 that do."
          action: >-
            Check the upstreams' load, and their `timeout` in the catalog.

      - alert: TollgateCatalogRefused
        expr: increase(tollgate_catalog_reloads_total{outcome="refused"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused a reload in the last hour."
          action: >-
            Its log names each mistake. Mend them and reload: the old catalog is still in force, but a restart on the new
            one would fail.

  - name: tollgate-metering
    rules:
      - alert: TollgateJournalFull
        expr: tollgate_journal_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The journal of {{ $labels.instance }} takes no events."
          action: >-
            Charged calls get 503, or go unbilled with --journal-full=pass. Bring ClickHouse back, or give the disk room.
            Never delete journal files, which are usage that is not billed yet.

      - alert: TollgateJournalFilling
        expr: tollgate_journal_bytes / tollgate_journal_limit_bytes > 0.5
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The journal of {{ $labels.instance }} is {{ $value | humanizePercentage }} full."
          action: >-
            Bring ClickHouse back before it fills. To gain time, restart the node with a higher --journal-limit, but only
            while ClickHouse accepts connections, since a node does not start without it.

      - alert: TollgateLedgerLagging
        expr: tollgate_ledger_lag_seconds > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The ledger is {{ $value | humanizeDuration }} behind {{ $labels.instance }}."
          action: >-
            Check ClickHouse; the node's log has its error. Nothing is lost, but usage and overage reports wait.

      - alert: TollgateJournalDamaged
        expr: tollgate_journal_damaged_segments_total > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has found a damaged journal segment since it started."
          action: >-
            The intact records were shipped, and a copy is in journal/damaged. Check the disk, run `tollgate reconcile`, and
            restart the node to clear this.

      - alert: TollgateUsageNotRecorded
        expr: |
          increase(tollgate_unrecorded_replies_total[15m]) > 0
            or increase(tollgate_uncounted_requests_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Upstreams have served calls that {{ $labels.instance }} could not record."
          action: >-
            These are never billed. Check the node's disk, and see TollgateJournalFull.

      - alert: TollgateStoreFailing
        expr: rate(tollgate_store_failures_total[2m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Calls from {{ $labels.instance }} to the store keep failing."
          action: >-
            Check that Redis is up, writable and has memory left. Hard quotas refuse calls once their leases are spent.

      - alert: TollgateRepairStuck
        expr: tollgate_store_repairing == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is waiting for Redis to be rebuilt from the ledger."
          action: >-
            A repair needs both Redis and ClickHouse, so check those, and then the nodes' logs. See docs/reference/recovery.md.

      - alert: TollgateQuotasNotEnforced
        expr: sum by (job) (increase(tollgate_outage_passes_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Hard quotas have let calls pass while Redis was away."
          action: >-
            Bring Redis back. The calls are recorded, but orgs may be past their limits.

      - alert: TollgateCountersDrifted
        expr: max by (job, direction) (tollgate_counter_drift_units) > 0
        for: 65m
        labels: {severity: warning}
        annotations:
          summary: "Counters have been {{ $labels.direction }} against the ledger for three checks."
          action: >-
            If ahead, start the node whose journal is not shipped, or ship it. If behind, check that Redis evicts nothing.
            docs/reference/recovery.md says how to set counters to the ledger.

      - alert: TollgateLeasesStranded
        expr: max by (job) (tollgate_stranded_leases) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A silent node has leases, so some orgs are refused short of their limits."
          action: >-
            tollgate node list names it. Start it on its data directory, or ship that with tollgate journal ship. If the
            directory is lost, run tollgate node retire ID.

      - alert: TollgateDocumentUnreadable
        expr: sum by (job, org, kind) (increase(tollgate_unreadable_documents_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A stored {{ $labels.kind }} of org {{ $labels.org }} is unreadable."
          action: >-
            Only what needs that document fails. docs/reference/recovery.md says how to bring back the ledger's copy.

      - alert: TollgateCostsNotReported
        expr: sum by (job) (rate(tollgate_unreported_costs_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Calls are charged their reservation, because an upstream does not say what they cost."
          action: >-
            Check that the upstream sends the figure that the route's `charge` names.

  - name: tollgate-billing
    rules:
      - alert: TollgateOveragePending
        expr: max by (job) (tollgate_overage_pending_units) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} units of overage cannot be sent to Stripe."
          action: >-
            POST /v1/billing/report answers with each setback, such as an org with no Stripe customer. Mend them before the
            period closes.

      - alert: TollgateReportsStalled
        expr: time() - max by (job) (tollgate_report_round_timestamp_seconds) > 3600
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "No node has finished a round of overage reports for over an hour."
          action: >-
            A round needs both stores; the nodes log why it failed. Raise this rule's limits if --report-every is over 20m.

      - alert: TollgateOverageNotBilled
        expr: sum by (job, status) (increase(tollgate_overage_units_total{status=~"unbilled|unclear|rejected"}[6h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Reports of overage have ended as {{ $labels.status }}."
          action: >-
            Run `tollgate reconcile`, and bill or write off what it lists. docs/reference/billing.md explains each status.

      - alert: TollgateMeterEventsDropped
        expr: sum by (job) (increase(tollgate_meter_events_dropped_total[6h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Stripe has dropped meter events that it had accepted."
          action: >-
            GET /v1/billing/meter_errors says why. Mend that, and reconcile once the period has closed.

      - alert: TollgateStripeSweepStalled
        expr: time() - max by (job) (tollgate_stripe_sweep_timestamp_seconds) > 900
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "No node has read Stripe's events for over 15 minutes."
          action: >-
            Check `stripe` in /readyz, and that the key is still valid. A change whose webhook was missed is not in force.

      - alert: TollgateStripeWebhooksRefused
        expr: sum by (job, outcome) (increase(tollgate_stripe_webhooks_total{outcome=~"bad_signature|wrong_mode|failed"}[1h])) > 3
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Webhooks keep being refused as {{ $labels.outcome }}."
          action: >-
            Compare STRIPE_WEBHOOK_SECRET and the key's mode with the endpoint in Stripe; for `failed`, check Redis. If
            Stripe shows no failed deliveries, someone else is sending them.

      # A Stripe account may have customers who are not Tollgate's.
      - alert: TollgateStripeProblems
        expr: max by (job, kind) (tollgate_stripe_problems{kind!="unknown_customer"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Something in Stripe cannot be put in force: {{ $labels.kind }}."
          action: >-
            A customer may lack what they paid for. GET /v1/billing/problems gives the next step for each.

      - alert: TollgateNoticesFailed
        expr: sum by (job, queue) (increase(tollgate_notice_attempts_total{status="failed"}[6h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Notices in the {{ $labels.queue }} queue were given up."
          action: >-
            The log names each org. Mend the webhook, mail server or address, and then POST
            /v1/orgs/{org}/notices/{id}/retry.

      - alert: TollgateHeldWorkStuck
        expr: sum by (job) (increase(tollgate_notice_attempts_total{queue="held", status="pending"}[10m])) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "Held work cannot be handed back to your app."
          action: >-
            Check the catalog's notices.webhook. Releases are retried for ever, and each one holds up the later ones of its
            org and meter.
