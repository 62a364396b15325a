-- A publisher can name any id as a cause. Only an earlier event counts as one here, which rules out a cycle.
WITH RECURSIVE chain AS (
    SELECT event_id, event_type, aggregate_type, aggregate_id, tenant_id, causation_id, recorded_at
    FROM outboxd.readable_events WHERE event_id = $1
    UNION ALL
    SELECT e.event_id, e.event_type, e.aggregate_type, e.aggregate_id, e.tenant_id, e.causation_id, e.recorded_at
    FROM chain c JOIN outboxd.readable_events e ON e.event_id = c.causation_id AND e.event_id < c.event_id
)
SELECT * FROM chain LIMIT $2
