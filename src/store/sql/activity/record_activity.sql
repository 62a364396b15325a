WITH forgotten AS (
    DELETE FROM outboxd.pool_activity
    WHERE at < now() - interval '1 hour' AND pg_try_advisory_xact_lock(hashtext('outboxd activity'), 0)
)
INSERT INTO outboxd.pool_activity (pool, worker, seconds, sent, failed, latency_seconds, due)
SELECT s.pool, $1, $2, s.sent, s.failed, s.latency, c.due
FROM unnest($3::text[], $4::bigint[], $5::bigint[], $6::float8[]) s (pool, sent, failed, latency),
     LATERAL (SELECT coalesce(sum(due), 0) AS due FROM outboxd.due_by_time(s.pool, 100000)) c
WHERE s.sent + s.failed + c.due > 0
