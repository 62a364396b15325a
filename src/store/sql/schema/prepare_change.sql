-- Sets the lock timeout, $1, for this transaction. The idle timeout frees its locks if `migrate` itself freezes.
--
-- If an administrator runs `migrate`, the transaction also takes the role that owns the schema's tables. Otherwise new
-- functions would belong to the administrator, and `publish`, which runs as that owner, could not call them.
SELECT set_config('lock_timeout', $1, true),
       set_config('idle_in_transaction_session_timeout', '10s', true),
       (SELECT set_config('role', t.tableowner::text, true) FROM pg_catalog.pg_tables t
        WHERE t.schemaname = 'outboxd' AND t.tablename = 'migrations'
          AND t.tableowner <> current_user AND pg_has_role(t.tableowner, 'USAGE'))
