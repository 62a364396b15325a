-- Pins the query plans for this transaction. The idle timeout frees the runs of a worker that froze. The lock timeout
-- gives up on an application's transaction that holds a run's aggregate.
SELECT clock_timestamp()
FROM (SELECT count(set_config(name, value, true))
      FROM (VALUES ('plan_cache_mode', 'force_generic_plan'), ('enable_seqscan', 'off'), ('enable_bitmapscan', 'off'),
                   ('enable_hashjoin', 'off'), ('enable_mergejoin', 'off'), ('enable_memoize', 'off'), ('jit', 'off'),
                   ('idle_in_transaction_session_timeout', '10s'), ('lock_timeout', $1::text)) s (name, value)) settings
