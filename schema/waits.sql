-- The wait_for step of a flow. An event and a wait find each other by a digest of the event's type and the values to
-- match.
--
-- Publishers share no lock with runs, and yet neither can miss the other. Each commits a note in wait_notes together
-- with its own row. match_waits reads a note first, and looks for both rows afterwards, in a newer snapshot. So when it
-- handles the note of whichever committed last, it sees both.

-- Values are compared as text, so 42 matches "42", and 19.90 matches 19.9.
CREATE OR REPLACE FUNCTION outboxd.wait_digest(event_type text, paths text, matched jsonb) RETURNS bytea
LANGUAGE sql STABLE
RETURN sha256(outboxd.bytes_of(jsonb_build_array(event_type, paths::jsonb, ARRAY(
    SELECT CASE jsonb_typeof(m.value) WHEN 'number' THEN trim_scale(m.value::numeric)::text ELSE m.value #>> '{}' END
    FROM jsonb_array_elements(matched) m))::text));

-- Leaves a note for each of these events whose type some flow waits for, once for each set of paths that is matched on.
CREATE OR REPLACE FUNCTION outboxd.note_awaited(batch outboxd.events[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO outboxd.wait_notes (digest, event_id, tenant)
    SELECT outboxd.wait_digest(e.event_type, s.paths, to_jsonb(ARRAY(
               SELECT jsonb_build_object(
                          'payload', e.payload, 'aggregate_type', e.aggregate_type, 'aggregate_id', e.aggregate_id,
                          'correlation_id', e.correlation_id, 'causation_id', e.causation_id, 'actor_id', e.actor_id)
                      #> ARRAY(SELECT jsonb_array_elements_text(path))
               FROM jsonb_array_elements(s.paths::jsonb) path))),
           e.event_id, coalesce(e.tenant_id, '')
    FROM unnest(batch) e
    CROSS JOIN LATERAL (SELECT x.paths FROM outboxd.wait_shapes x WHERE x.event_type = e.event_type OFFSET 0) s;
END $$;

-- The trigger function that stores an awaited event with the time of its commit.
CREATE OR REPLACE FUNCTION outboxd.commit_awaited() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    INSERT INTO outboxd.awaited_events VALUES (NEW.digest, NEW.tenant, clock_timestamp(), NEW.event_id)
    ON CONFLICT DO NOTHING;
    PERFORM outboxd.announce('flow_run');
    RETURN NULL;
END $$;

-- Stores a step's wait, with a row and a note for each event type. `taken` lists the events that must not end it.
-- The wait counts from when the run's own event was recorded, so an answer that came before the run started is found.
CREATE OR REPLACE FUNCTION outboxd.begin_wait(
    of_run bigint, of_step text, event_types text[], paths text, matched text, taken bigint[], until timestamptz)
RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    cause record;
BEGIN
    SELECT e.event_id, coalesce(e.tenant_id, '') AS tenant, e.recorded_at INTO STRICT cause FROM outboxd.events e
    WHERE e.event_id = (SELECT r.event_id FROM outboxd.flow_runs r WHERE r.run_id = of_run);
    WITH added AS (
        INSERT INTO outboxd.flow_waits
        SELECT DISTINCT of_run, of_step, outboxd.wait_digest(t, paths, matched::jsonb), cause.tenant,
               cause.recorded_at, until, taken || cause.event_id
        FROM unnest(event_types) t
        RETURNING digest
    )
    INSERT INTO outboxd.wait_notes (digest, run_id, step) SELECT digest, of_run, of_step FROM added;
    RETURN true;
END $$;

-- The first event that ends a wait. It is an event of the run's own tenant, or a system event.
CREATE OR REPLACE FUNCTION outboxd.first_awaited(w outboxd.flow_waits)
RETURNS TABLE (event_id bigint, committed_at timestamptz)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT a.event_id, a.committed_at FROM (VALUES (w.tenant), ('')) t (tenant), LATERAL (
        SELECT x.event_id, x.committed_at FROM outboxd.awaited_events x
        WHERE x.digest = w.digest AND x.tenant = t.tenant AND x.committed_at BETWEEN w.since AND w.until
          AND x.event_id <> ALL (w.taken)
        ORDER BY x.committed_at LIMIT 1) a
    ORDER BY a.committed_at LIMIT 1;
END;

-- Handles a batch of notes. For each wait whose event has come, it makes the wait's timer due now. The run then wakes,
-- and finds the event for itself.
--
-- It never waits for a lock. A note that it could not finish with stays for a later call.
CREATE OR REPLACE FUNCTION outboxd.match_waits(OUT notes bigint, OUT woken bigint, OUT has_notes boolean)
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    max_woken CONSTANT integer := 2000;
    note    outboxd.wait_notes;
    wait    outboxd.flow_waits;
    timer   record;
    is_done boolean;
BEGIN
    SELECT 0, 0, false INTO notes, woken, has_notes;
    FOREACH note IN ARRAY ARRAY(SELECT n FROM outboxd.wait_notes n ORDER BY n.id LIMIT 500 FOR UPDATE SKIP LOCKED) LOOP
        has_notes := true;
        is_done := true;
        -- The caller advances ordering keys in the same statement, so this must not take long.
        EXIT WHEN woken >= max_woken OR notes > 0 AND clock_timestamp() > statement_timestamp() + interval '250 ms';
        FOR wait IN
            SELECT w.* FROM (
                -- The note is of one wait, of a system event, or of a tenant's event.
                SELECT * FROM outboxd.flow_waits x
                WHERE x.run_id = note.run_id AND x.step = note.step AND x.is_matched IS FALSE
                UNION ALL
                SELECT * FROM outboxd.flow_waits x
                WHERE note.tenant = '' AND x.digest = note.digest AND NOT x.is_matched
                UNION ALL
                SELECT * FROM outboxd.flow_waits x
                WHERE note.tenant <> '' AND x.digest = note.digest AND x.tenant = note.tenant AND NOT x.is_matched
                OFFSET 0
            ) w, outboxd.first_awaited(w)
        LOOP
            is_done := is_done AND woken < max_woken;
            EXIT WHEN woken >= max_woken;
            PERFORM FROM outboxd.flow_waits w WHERE (w.run_id, w.step, w.digest) = (wait.run_id, wait.step, wait.digest)
            FOR UPDATE SKIP LOCKED;
            IF FOUND THEN
                SELECT q.id, q.status INTO timer FROM outboxd.dispatch_queue q
                WHERE q.run_id = wait.run_id AND q.step = wait.step
                ORDER BY q.status <> 'queued' LIMIT 1 FOR UPDATE SKIP LOCKED;
            END IF;
            -- If a worker holds the timer, it may have looked for the event before the event committed. So the note is
            -- kept, and the wait is looked at again.
            IF NOT FOUND OR timer.status <> 'queued' THEN
                is_done := false;
                CONTINUE;
            END IF;
            UPDATE outboxd.dispatch_queue q
            SET next_attempt_at = least(q.next_attempt_at, clock_timestamp()), queued_by = DEFAULT
            WHERE q.id = timer.id;
            UPDATE outboxd.flow_waits w SET is_matched = true
            WHERE (w.run_id, w.step, w.digest) = (wait.run_id, wait.step, wait.digest);
            woken := woken + 1;
        END LOOP;
        IF is_done THEN
            DELETE FROM outboxd.wait_notes n WHERE n.id = note.id;
            notes := notes + 1;
        END IF;
    END LOOP;
    IF woken > 0 THEN
        PERFORM outboxd.announce('flow_run');
    END IF;
END $$;
