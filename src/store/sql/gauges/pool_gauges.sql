-- A stall that has no pool is that of the waiting runs, which may be in any.
WITH stalled AS MATERIALIZED (SELECT pool FROM outboxd.list_stalls() WHERE kind = 'stalled')
SELECT g.*, (SELECT count(*) FROM stalled s WHERE coalesce(s.pool, g.pool) = g.pool) AS stalled
FROM outboxd.pool_gauges($1) g
