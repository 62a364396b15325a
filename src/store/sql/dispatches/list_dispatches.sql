-- $1 to $7 are the filter: ids, event ids, statuses, pool, destination, tenant and cause. The page is the newest $9
-- rows whose ids are below $8.
--
-- The ids come from the queue and from the history separately, and not from their view. That way a filter on the
-- status can rule a whole table out, or use one of its indexes.
SELECT d.id, d.uid, d.event_id, outboxd.readable(d.tenant_id) AS tenant_id, d.dispatch_type,
       outboxd.readable_json(d.target) AS target, outboxd.readable(d.destination) AS destination, d.pool, d.status,
       d.attempts, d.max_attempts, outboxd.readable(d.ordering_key) AS ordering_key, d.blocked, d.created_at,
       d.next_attempt_at, d.finished_at, d.locked_by, d.locked_at, d.last_error, d.result, d.run_id, d.step,
       e.event_type, substr(e.traceparent, 4, 32) AS trace_id,
       (SELECT s.name FROM outboxd.subscriptions s WHERE s.id = d.subscription_id) AS subscription
FROM outboxd.outbox_dispatches d
LEFT JOIN LATERAL (
    SELECT event_type, traceparent FROM outboxd.readable_events x WHERE x.event_id = d.event_id OFFSET 0
) e ON true
WHERE d.id = ANY (ARRAY(
    (SELECT id FROM outboxd.dispatch_queue
     WHERE ($3::text[] IS NULL
            OR $3 && '{queued,processing,dead,held}'
               AND (status = ANY ($3) OR status = 'blocked' AND 'queued' = ANY ($3)))
       AND ($1::bigint[] IS NULL OR id = ANY ($1))
       AND ($2::bigint[] IS NULL OR event_id = ANY ($2))
       AND ($4::text IS NULL OR pool = $4)
       AND ($5::text IS NULL OR $5 IN (destination, substr(destination, strpos(destination, ':') + 1)))
       AND ($6::text IS NULL OR coalesce(replayed_tenant, tenant) = $6 AND $6 <> '')
       AND ($7::text IS NULL OR outboxd.cause_of(last_error) = $7)
       AND ($8::bigint IS NULL OR id < $8)
     ORDER BY id DESC LIMIT $9)
    UNION ALL
    (SELECT id FROM outboxd.dispatch_history
     WHERE ($3 IS NULL
            OR 'sent' = ANY ($3) AND (status = 'sent' OR 'cancelled' = ANY ($3))
            OR 'cancelled' = ANY ($3) AND status = 'cancelled')
       AND ($1 IS NULL OR id = ANY ($1))
       AND ($2 IS NULL OR event_id = ANY ($2))
       AND ($4 IS NULL OR pool = $4)
       AND ($5 IS NULL OR $5 IN (destination, substr(destination, strpos(destination, ':') + 1)))
       AND ($6 IS NULL OR tenant = $6 AND tenant <> '')
       AND ($7 IS NULL OR outboxd.cause_of(last_error) = $7)
       AND ($8 IS NULL OR id < $8)
     ORDER BY id DESC LIMIT $9)
    ORDER BY id DESC LIMIT $9))
ORDER BY d.id DESC
