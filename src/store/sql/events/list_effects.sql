-- As in list_causes, an event counts as an effect only if it is later than its cause.
SELECT e.*
FROM unnest($1::bigint[]) cause, LATERAL (
    SELECT event_id, event_type, aggregate_type, aggregate_id, tenant_id, causation_id, recorded_at
    FROM outboxd.readable_events
    WHERE causation_id = ANY (ARRAY[cause]) AND event_id > cause
    ORDER BY causation_id, event_id
    LIMIT $2
) e
LIMIT $2
