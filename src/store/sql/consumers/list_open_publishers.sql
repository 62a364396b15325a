SELECT p.after_event_id, p.pid, x.gid AS prepared_as, coalesce(a.usename, x.owner)::text AS role_name,
       a.application_name, a.state,
       date_part('epoch', clock_timestamp() - coalesce(a.xact_start, x.prepared)) AS seconds
FROM outboxd.open_publishers() p
LEFT JOIN pg_catalog.pg_stat_activity a ON a.pid = p.pid
LEFT JOIN LATERAL (
    SELECT x.* FROM pg_catalog.pg_locks l JOIN pg_catalog.pg_prepared_xacts x ON x.transaction = l.transactionid
    WHERE p.pid IS NULL AND l.virtualtransaction = p.virtual_transaction LIMIT 1
) x ON true
-- Under load, some publisher's transaction is always open. It is listed only once a committed event has waited behind
-- it for a moment.
WHERE (SELECT recorded_at FROM outboxd.events WHERE event_id > p.after_event_id ORDER BY event_id LIMIT 1)
      < clock_timestamp() - interval '200 milliseconds'
ORDER BY p.after_event_id
LIMIT 5
