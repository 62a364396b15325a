SELECT split_part(current_setting('server_version'), ' ', 1) AS version,
       current_database()::text AS database,
       pg_backend_pid() AS process,
       (SELECT ssl FROM pg_catalog.pg_stat_ssl WHERE pid = pg_backend_pid()) IS TRUE AS has_tls,
       current_setting('transaction_read_only')::boolean AS is_read_only,
       current_setting('fsync')::boolean AND current_setting('synchronous_commit') <> 'off' AS is_durable,
       current_setting('autovacuum')::boolean AS has_autovacuum,
       pg_has_role('pg_read_all_stats', 'USAGE') AS sees_every_snapshot
