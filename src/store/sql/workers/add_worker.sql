WITH forgotten AS (
    DELETE FROM outboxd.workers
    WHERE name IN (
        SELECT name FROM outboxd.workers WHERE alive_until < now() - interval '1 hour' FOR UPDATE SKIP LOCKED)
)
INSERT INTO outboxd.workers (name, alive_until, pools, destinations, version, configuration)
VALUES ($1, now() + $2 * interval '1 second', $3, $4, $5, $6)
ON CONFLICT DO NOTHING
