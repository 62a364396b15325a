-- The replication slots and the standbys that keep old rows, or that keep WAL for nobody.
--
-- PostgreSQL says how far back they reach only in transactions. The oldest event that was published since then gives a
-- lower bound for the time. It is sought among the latest event, the second latest, the fourth, and so on.
WITH holder (name, is_slot, is_active, horizon) AS (
    SELECT slot_name::text, true, active, xmin FROM pg_catalog.pg_replication_slots
    WHERE xmin IS NOT NULL OR NOT active AND restart_lsn IS NOT NULL
    UNION ALL
    -- Only a standby's connection has no database, and yet a user and a horizon.
    SELECT format('%s (process %s)', application_name, pid), false, true, backend_xmin FROM pg_catalog.pg_stat_activity
    WHERE datid IS NULL AND usesysid IS NOT NULL AND backend_xmin IS NOT NULL
)
SELECT name, is_slot, is_active, age(horizon) AS transactions, (
    SELECT date_part('epoch', now() - min(e.recorded_at))
    FROM generate_series(0, 30) n, LATERAL (
        SELECT x.xmin, x.recorded_at FROM outboxd.events x
        WHERE x.event_id <= (SELECT max(event_id) FROM outboxd.events) + 1 - (1 << n)
        ORDER BY x.event_id DESC LIMIT 1
    ) e
    WHERE age(e.xmin) BETWEEN 0 AND age(horizon)
) AS seconds
FROM holder
ORDER BY name
