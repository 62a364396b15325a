-- For each step whose event has come: the first such event, and the step's output.
SELECT s.run_id, s.step, found.event_id, (
    SELECT jsonb_build_object(
        'timed_out', false, 'event_id', e.event_id::text, 'event_type', e.event_type,
        'aggregate_type', e.aggregate_type, 'aggregate_id', e.aggregate_id, 'actor_id', e.actor_id,
        'occurred_at', e.occurred_at, 'payload', e.payload)::text
    FROM outboxd.readable_events e WHERE e.event_id = found.event_id
) AS output
FROM unnest($1::bigint[], $2::text[]) s (run_id, step), LATERAL (
    SELECT a.event_id FROM outboxd.flow_waits w, outboxd.first_awaited(w) a
    WHERE w.run_id = s.run_id AND w.step = s.step ORDER BY a.committed_at LIMIT 1
) found
