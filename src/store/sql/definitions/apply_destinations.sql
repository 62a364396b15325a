-- Only rows that differ are touched: a worker may be waiting to disable one of the others.
INSERT INTO outboxd.destinations (destination, max_attempts, from_config)
SELECT w.destination, w.max_attempts, true
FROM unnest($1::text[], $2::integer[]) w (destination, max_attempts)
WHERE NOT EXISTS (
    SELECT FROM outboxd.destinations d
    WHERE d.destination = w.destination AND d.from_config AND d.max_attempts IS NOT DISTINCT FROM w.max_attempts)
ON CONFLICT (destination) DO UPDATE SET max_attempts = excluded.max_attempts, from_config = true
