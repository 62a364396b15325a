# Gauges come from the database, so every worker reports the same values: hence max, never sum.
groups:
  - name: outboxd
    rules:
      - alert: OutboxdPoolStalled
        expr: max by (pool) (outboxd_pool_oldest_due_age_seconds) > 300
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "A dispatch in {{ $labels.pool }} has been due for over five minutes"
          description: "outboxd status says what holds it up. See docs/operations.md#an-event-is-late"
      - alert: OutboxdWorkStandsStill
        expr: max by (pool) (outboxd_pool_stalled) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Due work in {{ $labels.pool }} does not move, although there is room for it"
          description: "outboxd status says why. See docs/operations.md#work-is-stalled"
      - alert: OutboxdActorFailing
        expr: max(outboxd_actors_failing) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A part of a worker keeps failing"
          description: "outboxd status has its error. See docs/operations.md#work-is-stalled"
      - alert: OutboxdDeadLetters
        expr: max by (pool) (outboxd_pool_dead) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pool }} has {{ $value }} dead dispatches"
          description: "outboxd dispatches list --status dead shows their errors. See docs/operations.md#dispatches-are-dead-or-held"
      - alert: OutboxdDispatchesHeld
        expr: max by (pool) (outboxd_pool_held) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pool }} has {{ $value }} held dispatches, such as those past max_fanout"
          description: "outboxd dispatches list --status held says why. See docs/operations.md#dispatches-are-dead-or-held"
      - alert: OutboxdBreakerOpen
        expr: max by (pool) (outboxd_pool_open_breakers) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} destinations in {{ $labels.pool }} keep failing"
          description: "outboxd status names them. See docs/operations.md#a-destination-keeps-failing"
      - alert: OutboxdDestinationDisabled
        expr: max(outboxd_destinations_disabled) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} destinations are disabled, and their backlog grows"
          description: "outboxd status names them; outboxd resume enables one. See docs/operations.md#a-destination-keeps-failing"
      - alert: OutboxdLongPause
        expr: max by (pool) (outboxd_pool_suspended) > 0
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "Dispatches in {{ $labels.pool }} have been paused or on a break for six hours"
          description: "outboxd status says which; outboxd resume ends a pause. See docs/operations.md#an-event-is-late"
      - alert: OutboxdConsumerStalled
        expr: max by (consumer) (outboxd_consumer_stalled_seconds) > 3600
        labels: {severity: warning}
        annotations:
          summary: "The consumer {{ $labels.consumer }} has had events to read for an hour, and has not moved"
          description: "outboxd consumers says why. See docs/operations.md#a-consumer-is-stalled"
      - alert: OutboxdOldSnapshot
        expr: max(outboxd_database_oldest_snapshot_age_seconds) > 1800
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A transaction has kept vacuum from the queue for over half an hour"
          description: "outboxd doctor names it. See docs/operations.md#everything-is-getting-slower"
      - alert: OutboxdBlind
        expr: absent(outboxd_database_up == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No worker is running that can reach the database"
          description: "outboxd doctor says why. The other alerts cannot fire meanwhile. See docs/operations.md#workers-are-not-ready"
