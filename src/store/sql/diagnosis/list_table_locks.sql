-- The sessions and prepared transactions that have locked one of outboxd's tables against writers.
SELECT l.pid, string_agg(DISTINCT c.relname, ', ') AS tables
FROM pg_catalog.pg_locks l JOIN pg_catalog.pg_class c ON c.oid = l.relation
WHERE l.granted AND l.mode IN ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock')
  AND l.database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database())
  AND c.relnamespace = to_regnamespace('outboxd') AND c.relkind IN ('r', 'p')
GROUP BY l.pid
ORDER BY l.pid
LIMIT 5
