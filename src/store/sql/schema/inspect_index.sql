-- The state of the index named $1. The progress view does not say which table another role is indexing, so the lock
-- that a build holds on its table is looked for too.
SELECT i.indisvalid AS is_valid,
       NOT i.indisvalid AND EXISTS (
           SELECT FROM pg_catalog.pg_locks l JOIN pg_catalog.pg_stat_progress_create_index p USING (pid)
           WHERE p.datname = current_database() AND l.relation = i.indrelid AND l.mode = 'ShareUpdateExclusiveLock'
       ) AS is_being_built
FROM pg_catalog.pg_index i
WHERE i.indexrelid = to_regclass('outboxd.' || $1)
