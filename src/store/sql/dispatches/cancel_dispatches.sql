-- The middle of the statement that choose_dispatches begins. It moves the chosen rows to the history.
, cancelled AS (
    DELETE FROM outboxd.dispatch_queue WHERE id IN (SELECT id FROM chosen) RETURNING *
), kept AS (
    INSERT INTO outboxd.dispatch_history
    SELECT id, event_id, subscription_id, created_at, now(), next_attempt_at, uid, attempts, max_attempts, 'cancelled',
           pool, destination, coalesce(replayed_tenant, tenant), dispatch_type, target, ordering_key, last_error,
           progress, CASE WHEN last_error IS NOT NULL THEN outboxd.take_failures(id) END, run_id, step
    FROM cancelled
    -- This leaves no row out. It tells a run that its step's call has failed, unless the call was dead, in which case
    -- the run was told when the call died.
    WHERE run_id IS NULL
       OR status = 'dead'
       OR outboxd.wake_run(run_id, step, size_bytes, '{"failed": "its dispatch was cancelled"}')
), freed AS (
    DELETE FROM outboxd.dedupe_keys WHERE dispatch_id IN (SELECT id FROM cancelled)
), noted AS (
    -- An ordering key that loses its head needs a sequencer to give it the next one.
    INSERT INTO outboxd.key_changes SELECT destination, tenant, ordering_key FROM cancelled WHERE order_position = 0
)
