-- Pins each task ($1) to its pool ($2). A task whose pool is NULL is unpinned.
WITH wanted AS (
    SELECT * FROM unnest($1::text[], $2::text[]) w (destination, pool)
), unpinned AS (
    DELETE FROM outboxd.task_pools WHERE destination IN (SELECT destination FROM wanted WHERE pool IS NULL)
)
INSERT INTO outboxd.task_pools SELECT * FROM wanted WHERE pool IS NOT NULL ORDER BY destination
ON CONFLICT (destination) DO UPDATE SET pool = excluded.pool
