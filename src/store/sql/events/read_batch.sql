-- The columns are read by position, in columns::event.
SELECT event_id, uid, event_type, event_version, aggregate_type, aggregate_id, aggregate_seq, tenant_id, tier,
       direction, pool, actor_type, actor_id, actor_name, actor_metadata::text, source, request_id, idempotency_key,
       correlation_id, causation_id, traceparent, payload::text, metadata::text, occurred_at, recorded_at
FROM outboxd.readable_events
WHERE event_id > $1 AND event_id <= $2
  AND ($3::text[] IS NULL OR event_type LIKE ANY (outboxd.globs_to_like($3)))
  AND ($4::text IS NULL OR tenant_id = $4)
ORDER BY event_id
