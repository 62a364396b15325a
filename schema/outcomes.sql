-- Recording how attempts ended. Each function takes the lease token of each row, and leaves a row alone if its token
-- has changed, because another worker has the row by then. See claims.sql for the planner's settings.

-- Deletes the failed attempts of a finished dispatch, and returns them as the JSON that the history keeps.
CREATE OR REPLACE FUNCTION outboxd.take_failures(finished_id bigint) RETURNS jsonb
LANGUAGE plpgsql SET enable_seqscan = off SET timezone = 'UTC' AS $$
DECLARE
    failures jsonb;
BEGIN
    WITH taken AS (
        DELETE FROM outboxd.dispatch_failures WHERE dispatch_id = finished_id
        RETURNING attempt, worker, claimed_at, failed_at, error
    )
    SELECT jsonb_agg(taken) INTO failures FROM taken;
    RETURN failures;
END $$;

-- Moves delivered rows from the queue to the history, and returns how many it moved. For the head of an ordering key
-- it leaves a note, and for the call of a flow's step it wakes the run.
CREATE OR REPLACE FUNCTION outboxd.record_sent(ids bigint[], tokens bigint[], results text[]) RETURNS bigint
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_hashjoin = off SET enable_mergejoin = off SET enable_memoize = off SET jit = off AS $$
DECLARE
    written bigint;
    types   text[];
    woken   bigint;
BEGIN
    WITH sent AS (
        DELETE FROM outboxd.dispatch_queue q
        USING unnest(ids, tokens, results) o (id, token, result)
        WHERE q.id BETWEEN o.id AND o.id AND q.lease_token = o.token
        RETURNING q.id, q.event_id, q.subscription_id, q.created_at, q.next_attempt_at, q.order_position, q.run_id,
                  q.uid, q.attempts, q.max_attempts, q.size_bytes, q.pool, q.destination, q.tenant, q.replayed_tenant,
                  q.dispatch_type, q.target, q.ordering_key, q.last_error, q.step, o.result
    ), kept AS (
        INSERT INTO outboxd.dispatch_history
        SELECT id, event_id, subscription_id, created_at, now(), next_attempt_at, uid, attempts, max_attempts, 'sent',
               pool, destination, coalesce(replayed_tenant, tenant), dispatch_type, target, ordering_key, last_error,
               result::jsonb, CASE WHEN last_error IS NOT NULL THEN outboxd.take_failures(id) END, run_id, step
        FROM sent
    ), noted AS (
        INSERT INTO outboxd.key_changes SELECT destination, tenant, ordering_key FROM sent WHERE order_position = 0
    )
    SELECT count(*), array_agg(DISTINCT dispatch_type) FILTER (WHERE order_position = 0),
           count(outboxd.wake_run(run_id, step, size_bytes, '{"sent":' || coalesce(result, 'null') || '}'))
               FILTER (WHERE run_id IS NOT NULL)
    INTO written, types, woken FROM sent;
    PERFORM outboxd.announce(t) FROM unnest(types) t;
    RETURN written;
END $$;

-- Stores the progress that attempts have made, such as who has a mail by now, and publishes the events that they
-- report. Each element of `events` is a JSON array. The caller records the outcomes next, in the same transaction.
CREATE OR REPLACE FUNCTION outboxd.record_reports(ids bigint[], tokens bigint[], progresses text[], events text[])
RETURNS void
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    FOR n IN 1..cardinality(ids) LOOP
        UPDATE outboxd.dispatch_queue q SET progress = coalesce(progresses[n]::jsonb, q.progress)
        WHERE q.id = ids[n] AND q.lease_token = tokens[n];
        IF FOUND AND events[n] IS NOT NULL THEN
            PERFORM outboxd.publish_own(events[n]::jsonb);
        END IF;
    END LOOP;
END $$;

-- Ends leases without a delivery, and returns how many it ended. Each outcome is one of:
--
--   retry     The row is queued again after its delay. With no delay it keeps its place in its lane.
--   dead      The row stops until an operator acts. It blocks its ordering key, unless its subscription says to skip.
--   released  The row goes back to its place, and the attempt does not count.
--   spared    As released, but the failure is logged.
--   probed    The row goes to the back of its lane after its delay, and the attempt does not count.
--   gone      As released, but the failure is logged and the destination is disabled.
CREATE OR REPLACE FUNCTION outboxd.record_unsent(
    ids bigint[], tokens bigint[], outcomes text[], errors text[], delays float8[], is_recovery boolean DEFAULT false
) RETURNS bigint
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_hashjoin = off SET enable_mergejoin = off SET enable_memoize = off SET jit = off AS $$
DECLARE
    written bigint;
    types   text[];
    woken   bigint;
BEGIN
    WITH held AS MATERIALIZED (
        SELECT o.*, q.attempts, q.locked_by, q.locked_at, q.destination, q.dispatch_type, q.tenant, q.ordering_key,
               q.run_id, q.step, q.size_bytes,
               o.outcome = 'dead' AND q.order_position = 0
                   AND (SELECT s.on_dead FROM outboxd.subscriptions s WHERE s.id = q.subscription_id) = 'skip'
                   AS is_skipped
        FROM unnest(ids, tokens, outcomes, errors, delays) o (id, token, outcome, error, delay)
        CROSS JOIN LATERAL (
            SELECT * FROM outboxd.dispatch_queue x WHERE x.id = o.id AND x.lease_token = o.token FOR UPDATE
        ) q
    ), settled AS (
        UPDATE outboxd.dispatch_queue q
        SET status = CASE h.outcome WHEN 'dead' THEN 'dead' ELSE 'queued' END,
            attempts = q.attempts - (h.outcome IN ('released', 'spared', 'probed', 'gone'))::integer,
            order_position = CASE WHEN h.is_skipped THEN NULL ELSE q.order_position END,
            next_attempt_at = coalesce(now() + h.delay * interval '1 second', q.next_attempt_at),
            queued_by = DEFAULT,
            last_error = coalesce(h.error, q.last_error),
            expired_leases = q.expired_leases + is_recovery::integer,
            locked_by = NULL, locked_at = NULL, lease_token = NULL, lease_until = NULL
        FROM held h
        WHERE q.id BETWEEN h.id AND h.id
    ), logged AS (
        INSERT INTO outboxd.dispatch_failures (dispatch_id, attempt, worker, claimed_at, error)
        SELECT h.id, h.attempts, h.locked_by, h.locked_at, h.error FROM held h
        WHERE h.outcome IN ('retry', 'dead', 'spared', 'gone')
        ON CONFLICT DO NOTHING
    ), noted AS (
        INSERT INTO outboxd.key_changes SELECT h.destination, h.tenant, h.ordering_key FROM held h WHERE h.is_skipped
    ), disabled AS (
        INSERT INTO outboxd.destinations AS d (destination, disabled_at, disabled_reason)
        SELECT h.destination, now(), min(h.error) FROM held h WHERE h.outcome = 'gone' GROUP BY 1 ORDER BY 1
        ON CONFLICT (destination) DO UPDATE
        SET disabled_at = excluded.disabled_at, disabled_reason = excluded.disabled_reason
        WHERE d.disabled_at IS NULL
    )
    SELECT count(*),
           array_agg(DISTINCT h.dispatch_type)
               FILTER (WHERE h.outcome IN ('retry', 'released', 'spared') OR h.is_skipped),
           count(outboxd.wake_run(h.run_id, h.step, h.size_bytes, CASE h.outcome
               WHEN 'dead' THEN json_build_object('failed', h.error)
               WHEN 'retry' THEN json_build_object('retrying', json_build_object(
                   'attempt', h.attempts, 'error', h.error, 'at', now() + coalesce(h.delay, 0) * interval '1 second'))
               ELSE '"requeued"'
           END::text)) FILTER (WHERE h.run_id IS NOT NULL AND h.dispatch_type <> 'flow_run')
    INTO written, types, woken
    FROM held h;
    PERFORM outboxd.announce(t) FROM unnest(types) t;
    RETURN written;
END $$;
