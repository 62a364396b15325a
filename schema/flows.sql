-- A row of the queue for a step: its call, or with the type flow_run, a signal for its run. `fields` are members of a
-- JSON object. A pool bounds its memory by size_bytes, so that counts the run's state.
CREATE OR REPLACE FUNCTION outboxd.queue_step(
    of_run bigint, of_step text, of_type text, to_target jsonb, fields text, bytes integer, due timestamptz, attempts integer
) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    run            outboxd.flow_runs;
    to_destination text;
BEGIN
    SELECT * INTO STRICT run FROM outboxd.flow_runs r WHERE r.run_id = of_run;
    IF of_type = 'flow_run' THEN
        to_destination := 'flow:' || run.flow;
        to_target := jsonb_build_object('flow', run.flow);
    ELSE
        -- Then it keeps its id, and a mail the list of who has it.
        UPDATE outboxd.dispatch_queue q SET status = 'queued', attempts = 0, expired_leases = 0, next_attempt_at = due,
               input = format('{"traceparent":%s,%s}', coalesce(to_json(run.traceparent), 'null'), fields)
        WHERE q.run_id = of_run AND q.step = of_step AND q.status || '' = 'dead';
        IF FOUND THEN
            RETURN true;
        END IF;
        to_destination := outboxd.destination_of(of_type, to_target);
        SELECT outboxd.pool_of(to_destination, (SELECT e.pool FROM outboxd.events e WHERE e.event_id = run.event_id)),
               coalesce(attempts, (SELECT d.max_attempts FROM outboxd.destinations d WHERE d.destination = to_destination),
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

-- Whoever settles a step's call does this in the same transaction. It only inserts, so it waits for no run.
CREATE OR REPLACE FUNCTION outboxd.wake_run(run_id bigint, step text, bytes integer, signal text) RETURNS boolean
LANGUAGE sql
RETURN outboxd.queue_step(run_id, step, 'flow_run', NULL, '"signal":' || signal, bytes, clock_timestamp(), NULL);

-- Begins a turn for each of these flow_run dispatches whose lease still holds: makes its run if it is a start, and
-- locks the run. run_id is that of the earlier run if its event has already started one. A run that someone else
-- has locked is_busy.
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
            SELECT r.version, r.traceparent INTO version, traceparent FROM outboxd.flow_runs r WHERE r.run_id = d.run_id
            FOR UPDATE SKIP LOCKED;
            is_busy := NOT FOUND;
        ELSE
            -- A dispatch of no subscription repeats that of any.
            d.subscription_id := coalesce(d.subscription_id,
                (SELECT min(r.subscription_id) FROM outboxd.flow_runs r WHERE r.event_id = d.event_id AND r.flow = d.flow),
                (SELECT min(q.subscription_id) FROM outboxd.dispatch_queue q
                 WHERE q.event_id = d.event_id AND q.destination || '' = d.destination), 0);
            INSERT INTO outboxd.flow_runs AS r
            VALUES (d.id, d.event_id, d.flow, d.subscription_id, (SELECT f.version FROM outboxd.flows f WHERE f.flow = d.flow),
                    d.pool, d.tenant, d.traceparent)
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

-- Takes back what is queued for a step. A call that is in flight runs to its end; if that is a failure, its run hears
-- of it, and withdraws it then.
CREATE OR REPLACE FUNCTION outboxd.withdraw_step(of_run bigint, of_step text) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    DELETE FROM outboxd.flow_waits w WHERE w.run_id = of_run AND w.step = of_step;
    WITH withdrawn AS MATERIALIZED (
        -- `|| ''` keeps the planner from the partial indexes on status, which hold the whole backlog.
        DELETE FROM outboxd.dispatch_queue q WHERE q.run_id = of_run AND q.step = of_step AND q.status || '' = 'queued'
        RETURNING q.*, CASE WHEN q.last_error IS NOT NULL THEN outboxd.take_failures(q.id) END AS failures
    )
    INSERT INTO outboxd.dispatch_history
    SELECT id, event_id, subscription_id, created_at, now(), next_attempt_at, uid, attempts, max_attempts, 'cancelled',
           pool, destination, tenant, dispatch_type, target, ordering_key, last_error, progress, failures, run_id, step
    FROM withdrawn WHERE dispatch_type <> 'flow_run';
    RETURN true;
END $$;
