WITH forgotten AS (
    DELETE FROM outboxd.pool_activity
    WHERE at < now() - interval '1 hour' AND pg_try_advisory_xact_lock(hashtext('outboxd activity'), 0)
)
INSERT INTO outboxd.pool_activity (pool, worker, seconds, sent, failed, latency_seconds, due)
SELECT s.pool, $1, $2, s.sent, s.failed, s.latency, s.due
FROM unnest($3::text[], $4::bigint[], $5::bigint[], $6::float8[], $7::bigint[]) s (pool, sent, failed, latency, due)
WHERE s.sent + s.failed + s.due > 0
