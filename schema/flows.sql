-- Runs of flows.
--
-- A run's history in flow_run_events is its only state. A run moves in transitions: one transaction locks the run's row
-- in flow_runs, appends to the history, and queues what comes next. Only the holder of that lock appends. Everyone else
-- tells the run something by queueing a signal, which is a dispatch of the type flow_run.

-- Queues a row for a step: the step's call or, if of_type is flow_run, a signal for its run.
--
-- `fields` is the members of a JSON object, without the braces. `bytes` is the size of the run's state. It counts
-- toward size_bytes, because a pool limits its memory by that column.
CREATE OR REPLACE FUNCTION outboxd.queue_step(
    of_run bigint, of_step text, of_type text, to_target jsonb, fields text, bytes integer, due timestamptz,
    attempts integer
) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET jit = off AS $$
DECLARE
    run            outboxd.flow_runs;
    to_destination text;
BEGIN
    SELECT * INTO STRICT run FROM outboxd.flow_runs r WHERE r.run_id = of_run;
    IF of_type = 'flow_run' THEN
        to_destination := 'flow:' || run.flow;
        to_target := jsonb_build_object('flow', run.flow);
    ELSE
        -- If the step has a dead call, that row is queued again. So it keeps its id, and a mail keeps the list of the
        -- recipients who already have it. For `|| ''`, see withdraw_step.
        UPDATE outboxd.dispatch_queue q
        SET status = 'queued', attempts = 0, expired_leases = 0, next_attempt_at = due, queued_by = DEFAULT,
            input = format('{"traceparent":%s,%s}', coalesce(to_json(run.traceparent), 'null'), fields)
        WHERE q.run_id = of_run AND q.step = of_step AND q.status || '' = 'dead';
        IF FOUND THEN
            RETURN true;
        END IF;
        to_destination := outboxd.destination_of(of_type, to_target);
        SELECT outboxd.pool_of(to_destination, (SELECT e.pool FROM outboxd.events e WHERE e.event_id = run.event_id)),
               coalesce(attempts,
                        (SELECT d.max_attempts FROM outboxd.destinations d WHERE d.destination = to_destination),
                        (SELECT s.max_attempts FROM outboxd.settings s WHERE s.only_row))
        INTO run.pool, attempts;
    END IF;
    INSERT INTO outboxd.dispatch_queue (
        event_id, run_id, step, dispatch_type, target, destination, pool, tenant, status, next_attempt_at, max_attempts,
        size_bytes, input)
    VALUES (run.event_id, of_run, of_step, of_type, to_target, to_destination, run.pool, run.tenant, 'queued', due,
            coalesce(attempts, 2147483647), bytes + octet_length(fields),
            format('{"traceparent":%s,%s}', coalesce(to_json(run.traceparent), 'null'), fields));
    RETURN true;
END $$;

-- Queues a signal for a run. Whoever records the outcome of a step's call does this in the same transaction. It only
-- inserts a row, so it never waits for the run's lock.
CREATE OR REPLACE FUNCTION outboxd.wake_run(run_id bigint, step text, bytes integer, signal text) RETURNS boolean
LANGUAGE sql
RETURN outboxd.queue_step(run_id, step, 'flow_run', NULL, '"signal":' || signal, bytes, clock_timestamp(), NULL);

-- Begins a transition for each of these flow_run dispatches whose lease the caller still holds.
--
-- For a dispatch that starts a run, it makes the run. If the event has already started one, run_id is that earlier run
-- and is_new is false. For a signal, it locks the run. If someone else has the lock, is_busy is true.
CREATE OR REPLACE FUNCTION outboxd.open_turns(ids bigint[], tokens bigint[], traceparents text[])
RETURNS TABLE (id bigint, run_id bigint, version integer, traceparent text, is_new boolean, is_busy boolean)
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    d record;
BEGIN
    FOR d IN
        SELECT q.*, l.traceparent FROM unnest(ids, tokens, traceparents) l (id, token, traceparent)
        CROSS JOIN LATERAL (
            SELECT x.id, x.run_id, x.event_id, x.subscription_id, x.destination, x.target ->> 'flow' AS flow, x.pool,
                   coalesce(x.replayed_tenant, x.tenant) AS tenant
            FROM outboxd.dispatch_queue x WHERE x.id = l.id AND x.lease_token = l.token FOR UPDATE) q
    LOOP
        id := d.id;
        is_new := false;
        is_busy := false;
        IF d.run_id IS NOT NULL THEN
            run_id := d.run_id;
            SELECT r.version, r.traceparent INTO version, traceparent
            FROM outboxd.flow_runs r WHERE r.run_id = d.run_id FOR UPDATE SKIP LOCKED;
            is_busy := NOT FOUND;
        ELSE
            -- A dispatch that was inserted directly has no subscription. If any subscription starts this flow for the
            -- same event, the direct dispatch counts as a repeat of that one.
            d.subscription_id := coalesce(d.subscription_id,
                (SELECT min(r.subscription_id) FROM outboxd.flow_runs r
                 WHERE r.event_id = d.event_id AND r.flow = d.flow),
                (SELECT min(q.subscription_id) FROM outboxd.dispatch_queue q
                 WHERE q.event_id = d.event_id AND q.destination || '' = d.destination), 0);
            INSERT INTO outboxd.flow_runs AS r
            VALUES (d.id, d.event_id, d.flow, d.subscription_id,
                    (SELECT f.version FROM outboxd.flows f WHERE f.flow = d.flow), d.pool, d.tenant, d.traceparent)
            ON CONFLICT DO NOTHING
            RETURNING r.run_id, r.version, r.traceparent INTO run_id, version, traceparent;
            is_new := FOUND;
            IF NOT is_new THEN
                SELECT r.run_id, r.version INTO run_id, version FROM outboxd.flow_runs r
                WHERE r.event_id = d.event_id AND r.flow = d.flow AND r.subscription_id = d.subscription_id;
            END IF;
        END IF;
        RETURN NEXT;
    END LOOP;
END $$;

-- Cancels what is queued for a step, and ends its wait.
--
-- A call that is in flight is left to finish. If it fails, the run gets a signal, and withdraws the call then.
CREATE OR REPLACE FUNCTION outboxd.withdraw_step(of_run bigint, of_step text) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    DELETE FROM outboxd.flow_waits w WHERE w.run_id = of_run AND w.step = of_step;
    WITH withdrawn AS MATERIALIZED (
        -- `|| ''` keeps the planner from using the partial indexes on status, which hold the whole backlog.
        DELETE FROM outboxd.dispatch_queue q WHERE q.run_id = of_run AND q.step = of_step AND q.status || '' = 'queued'
        RETURNING q.*, CASE WHEN q.last_error IS NOT NULL THEN outboxd.take_failures(q.id) END AS failures
    )
    INSERT INTO outboxd.dispatch_history
    SELECT id, event_id, subscription_id, created_at, now(), next_attempt_at, uid, attempts, max_attempts, 'cancelled',
           pool, destination, tenant, dispatch_type, target, ordering_key, last_error, progress, failures, run_id, step
    FROM withdrawn WHERE dispatch_type <> 'flow_run';
    RETURN true;
END $$;
