-- The transactions that the process $1 waits for. The pid of a prepared transaction is given as 0.
SELECT blocker.pid,
       (SELECT min(l.virtualtransaction) FROM pg_catalog.pg_locks l
        WHERE coalesce(l.pid, 0) = blocker.pid AND l.granted
          AND (l.locktype = 'virtualxid' OR l.database = (SELECT oid FROM pg_catalog.pg_database
                                                          WHERE datname = current_database()))) AS virtual_transaction,
       a.usename::text AS role_name,
       nullif(a.application_name, '') AS application_name,
       date_part('epoch', clock_timestamp() - a.xact_start) AS open_seconds,
       a.state,
       -- Of the processes that lock tables, only autovacuum has no role. Any role can see that.
       (SELECT min(l.relation::regclass::text) FROM pg_catalog.pg_locks l
        WHERE l.pid = $1 AND NOT l.granted AND a.pid IS NOT NULL AND a.usesysid IS NULL) AS vacuumed_table
FROM (SELECT DISTINCT unnest(pg_blocking_pids($1))) blocker (pid)
LEFT JOIN pg_catalog.pg_stat_activity a ON a.pid = blocker.pid
ORDER BY a.xact_start NULLS FIRST, blocker.pid
