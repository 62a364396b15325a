# promtool test rules ops/prometheus/alerts_test.yaml
# Each alert is quiet at first, fires once for two workers that report the same, and ends with its cause.
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'outboxd_pool_oldest_due_age_seconds{instance="a", pool="bulk"}', values: 0+60x12 2x10}
      - {series: 'outboxd_pool_oldest_due_age_seconds{instance="b", pool="bulk"}', values: 0+60x12 2x10}
    alert_rule_test:
      - {eval_time: 10m, alertname: OutboxdPoolStalled, exp_alerts: []}
      - eval_time: 12m
        alertname: OutboxdPoolStalled
        exp_alerts:
          - exp_labels: {severity: critical, pool: bulk}
            exp_annotations:
              summary: "A dispatch in bulk has been due for over five minutes"
              description: "outboxd status says what holds it up. See docs/operations.md#an-event-is-late"
      - {eval_time: 14m, alertname: OutboxdPoolStalled, exp_alerts: []}
  - interval: 1m
    input_series:
      - {series: 'outboxd_pool_dead{instance="a", pool="bulk"}', values: 0x2 3x5 0x5}
      - {series: 'outboxd_pool_dead{instance="b", pool="bulk"}', values: 0x2 3x5 0x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: OutboxdDeadLetters, exp_alerts: []}
      - eval_time: 6m
        alertname: OutboxdDeadLetters
        exp_alerts:
          - exp_labels: {severity: warning, pool: bulk}
            exp_annotations:
              summary: "bulk has 3 dead dispatches"
              description: "outboxd dispatches list --status dead shows their errors. See docs/operations.md#dispatches-are-dead-or-held"
      - {eval_time: 11m, alertname: OutboxdDeadLetters, exp_alerts: []}
  - interval: 1m
    input_series:
      - {series: 'outboxd_pool_held{instance="a", pool="bulk"}', values: 0x2 2x5 0x5}
      - {series: 'outboxd_pool_held{instance="b", pool="bulk"}', values: 0x2 2x5 0x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: OutboxdDispatchesHeld, exp_alerts: []}
      - eval_time: 6m
        alertname: OutboxdDispatchesHeld
        exp_alerts:
          - exp_labels: {severity: warning, pool: bulk}
            exp_annotations:
              summary: "bulk has 2 held dispatches, such as those past max_fanout"
              description: "outboxd dispatches list --status held says why. See docs/operations.md#dispatches-are-dead-or-held"
      - {eval_time: 11m, alertname: OutboxdDispatchesHeld, exp_alerts: []}
  - interval: 1m
    input_series:
      - {series: 'outboxd_pool_open_breakers{instance="a", pool="bulk"}', values: 1x2 0x1 2x8 0x5}
      - {series: 'outboxd_pool_open_breakers{instance="b", pool="bulk"}', values: 1x2 0x1 2x8 0x5}
    alert_rule_test:
      - {eval_time: 8m, alertname: OutboxdBreakerOpen, exp_alerts: []}
      - eval_time: 12m
        alertname: OutboxdBreakerOpen
        exp_alerts:
          - exp_labels: {severity: warning, pool: bulk}
            exp_annotations:
              summary: "2 destinations in bulk keep failing"
              description: "outboxd status names them. See docs/operations.md#a-destination-keeps-failing"
      - {eval_time: 16m, alertname: OutboxdBreakerOpen, exp_alerts: []}
  - interval: 1m
    input_series:
      - {series: 'outboxd_destinations_disabled{instance="a"}', values: 0x2 2x8 0x5}
      - {series: 'outboxd_destinations_disabled{instance="b"}', values: 0x2 2x8 0x5}
    alert_rule_test:
      - {eval_time: 5m, alertname: OutboxdDestinationDisabled, exp_alerts: []}
      - eval_time: 10m
        alertname: OutboxdDestinationDisabled
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "2 destinations are disabled, and their backlog grows"
              description: "outboxd status names them; outboxd resume enables one. See docs/operations.md#a-destination-keeps-failing"
      - {eval_time: 14m, alertname: OutboxdDestinationDisabled, exp_alerts: []}
  - interval: 1m
    input_series:
      - {series: 'outboxd_database_oldest_snapshot_age_seconds{instance="a"}', values: 1700+60x10 0x5}
      - {series: 'outboxd_database_oldest_snapshot_age_seconds{instance="b"}', values: 1700+60x10 0x5}
    alert_rule_test:
      - {eval_time: 4m, alertname: OutboxdOldSnapshot, exp_alerts: []}
      - eval_time: 9m
        alertname: OutboxdOldSnapshot
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "A transaction has kept vacuum from the queue for over half an hour"
              description: "outboxd doctor names it. See docs/operations.md#everything-is-getting-slower"
      - {eval_time: 13m, alertname: OutboxdOldSnapshot, exp_alerts: []}
  - interval: 1m
    input_series:
      - {series: 'outboxd_database_up{instance="a"}', values: 1x2 0x8 1x5}
      - {series: 'outboxd_database_up{instance="b"}', values: 1x2 0x8 1x5}
    alert_rule_test:
      - {eval_time: 5m, alertname: OutboxdBlind, exp_alerts: []}
      - eval_time: 10m
        alertname: OutboxdBlind
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No worker is running that can reach the database"
              description: "outboxd doctor says why. The other alerts cannot fire meanwhile. See docs/operations.md#workers-are-not-ready"
      - {eval_time: 14m, alertname: OutboxdBlind, exp_alerts: []}
  - interval: 1m
    input_series:
      - {series: 'outboxd_pool_suspended{instance="a", pool="bulk"}', values: 0x10 4x400}
    alert_rule_test:
      - {eval_time: 6h, alertname: OutboxdLongPause, exp_alerts: []}
      - eval_time: 6h30m
        alertname: OutboxdLongPause
        exp_alerts:
          - exp_labels: {severity: warning, pool: bulk}
            exp_annotations:
              summary: "Dispatches in bulk have been paused or on a break for six hours"
              description: "outboxd status says which; outboxd resume ends a pause. See docs/operations.md#an-event-is-late"
  - interval: 1m
    input_series:
      - {series: 'outboxd_consumer_stalled_seconds{instance="a", consumer="health"}', values: 0+60x70 0x10}
    alert_rule_test:
      - {eval_time: 59m, alertname: OutboxdConsumerStalled, exp_alerts: []}
      - eval_time: 62m
        alertname: OutboxdConsumerStalled
        exp_alerts:
          - exp_labels: {severity: warning, consumer: health}
            exp_annotations:
              summary: "The consumer health has had events to read for an hour, and has not moved"
              description: "outboxd consumers says why. See docs/operations.md#a-consumer-is-stalled"
      - {eval_time: 75m, alertname: OutboxdConsumerStalled, exp_alerts: []}
  - interval: 1m
    input_series:
      - {series: 'outboxd_pool_stalled{instance="a", pool="bulk"}', values: 0x2 2x5 0x5}
      - {series: 'outboxd_pool_stalled{instance="b", pool="bulk"}', values: 0x2 2x5 0x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: OutboxdWorkStandsStill, exp_alerts: []}
      - eval_time: 6m
        alertname: OutboxdWorkStandsStill
        exp_alerts:
          - exp_labels: {severity: critical, pool: bulk}
            exp_annotations:
              summary: "Due work in bulk does not move, although there is room for it"
              description: "outboxd status says why. See docs/operations.md#work-is-stalled"
      - {eval_time: 11m, alertname: OutboxdWorkStandsStill, exp_alerts: []}
  - interval: 1m
    input_series:
      - {series: 'outboxd_actors_failing{instance="a"}', values: 0x2 1x5 0x5}
      - {series: 'outboxd_actors_failing{instance="b"}', values: 0x2 1x5 0x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: OutboxdActorFailing, exp_alerts: []}
      - eval_time: 6m
        alertname: OutboxdActorFailing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "A part of a worker keeps failing"
              description: "outboxd status has its error. See docs/operations.md#work-is-stalled"
      - {eval_time: 11m, alertname: OutboxdActorFailing, exp_alerts: []}
