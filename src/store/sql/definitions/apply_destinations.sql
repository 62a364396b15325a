-- Stores the configuration's destinations ($1) with their max_attempts ($2). Only rows that differ are written, because
-- a write locks its row until apply commits, and a worker may need that row to disable its destination.
INSERT INTO outboxd.destinations (destination, max_attempts, from_config)
SELECT w.destination, w.max_attempts, true
FROM unnest($1::text[], $2::integer[]) w (destination, max_attempts)
WHERE NOT EXISTS (
    SELECT FROM outboxd.destinations d
    WHERE d.destination = w.destination AND d.from_config AND d.max_attempts IS NOT DISTINCT FROM w.max_attempts)
ON CONFLICT (destination) DO UPDATE SET max_attempts = excluded.max_attempts, from_config = true
