-- The public consumer_* functions: named cursors for programs in any language. A caller holds a cursor by the lock on
-- its row, until its transaction ends.

-- Returns the events after a cursor, and locks the cursor. It makes the cursor if there is none. While someone else
-- holds the cursor, it returns no events.
CREATE OR REPLACE FUNCTION outboxd.consumer_read(
    consumer text, max_count integer, event_types text DEFAULT NULL, tenant_id text DEFAULT NULL)
RETURNS SETOF outboxd.events
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
#variable_conflict use_variable
DECLARE
    settled  bigint := outboxd.settled_event_id();
    after_id bigint;
    ids      bigint[];
    passed   bigint;
    offered  bigint;
BEGIN
    IF (octet_length(consumer) BETWEEN 1 AND 255 AND max_count >= 1) IS NOT TRUE THEN
        PERFORM outboxd.refuse('invalid_argument', 'consumer must be 1 to 255 bytes, and max_count 1 or more');
    ELSIF NOT EXISTS (SELECT FROM outboxd.event_drain_state s WHERE s.consumer = consumer)
          AND pg_try_advisory_xact_lock(hashtext('outboxd consumer'), hashtext(consumer)) THEN
        INSERT INTO outboxd.event_drain_state (consumer, last_event_id, kind) VALUES (consumer, 0, 'sql')
        ON CONFLICT DO NOTHING;
    END IF;
    SELECT s.last_event_id INTO after_id FROM outboxd.event_drain_state s
    WHERE s.consumer = consumer AND (s.lease_until > now()) IS NOT TRUE FOR UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
        RETURN;
    END IF;

    ids := outboxd.find_event_ids(after_id, settled, max_count, false, event_types, tenant_id, NULL, NULL, NULL);
    -- The events before the first match are of no interest to this consumer, so they must not count as its lag.
    passed := (SELECT max(e.event_id) FROM outboxd.events e
               WHERE e.event_id <= least(settled, (SELECT min(id) - 1 FROM unnest(ids) id)));
    offered := (SELECT max(id) FROM unnest(ids) id);
    UPDATE outboxd.event_drain_state s SET passed_id = passed, offered_id = greatest(s.offered_id, offered)
    WHERE s.consumer = consumer AND s.kind <> 'projection'
      AND (s.passed_id, s.offered_id) IS DISTINCT FROM (passed, greatest(s.offered_id, offered));
    RETURN QUERY SELECT * FROM outboxd.events e WHERE e.event_id = ANY (ids) ORDER BY e.event_id;
END $$;

-- Locks a cursor and returns its row. It raises an error if there is no such cursor.
CREATE OR REPLACE FUNCTION outboxd.lock_consumer(name text) RETURNS outboxd.event_drain_state
LANGUAGE plpgsql AS $$
DECLARE
    state outboxd.event_drain_state;
BEGIN
    SELECT * INTO state FROM outboxd.event_drain_state WHERE consumer = name FOR UPDATE;
    IF NOT FOUND THEN
        PERFORM outboxd.refuse('invalid_argument', format('there is no consumer %s', quote_nullable(name)));
    END IF;
    RETURN state;
END $$;

-- Moves a cursor forward, to an event that the caller has handled.
CREATE OR REPLACE FUNCTION outboxd.consumer_advance(consumer text, event_id bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
DECLARE
    state outboxd.event_drain_state := outboxd.lock_consumer(consumer);
BEGIN
    IF state.lease_until > now() OR state.kind = 'projection' THEN
        PERFORM outboxd.refuse('invalid_argument', format('the consumer %L is a worker''s', consumer));
    ELSIF (event_id <= greatest(state.offered_id, state.last_event_id)
           OR event_id <= outboxd.settled_event_id()) IS NOT TRUE THEN
        PERFORM outboxd.refuse('invalid_argument', 'event_id must be that of an event that was read');
    END IF;
    UPDATE outboxd.event_drain_state s
    SET last_event_id = event_id, kind = 'sql', advanced_at = clock_timestamp(), failed_event_id = NULL, failures = 0,
        last_error = NULL, locked_by = NULL, lease_token = NULL, lease_until = NULL
    WHERE s.consumer = consumer AND s.last_event_id < event_id;
END $$;

-- Records why a consumer cannot get past an event, and returns how many times it has failed there.
CREATE OR REPLACE FUNCTION outboxd.consumer_fail(consumer text, event_id bigint, error text) RETURNS integer
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
DECLARE
    failures integer := (outboxd.lock_consumer(consumer)).failures + 1;
BEGIN
    UPDATE outboxd.event_drain_state s
    SET failures = failures, failed_event_id = event_id, last_error = left(coalesce(error, 'no reason was given'), 1000)
    WHERE s.consumer = consumer;
    RETURN failures;
END $$;

-- Puts a cursor after an event, or after the latest one if event_id is NULL, and returns that position. A projection
-- that is put at 0 is rebuilt.
CREATE OR REPLACE FUNCTION outboxd.consumer_reset(consumer text, event_id bigint DEFAULT 0) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
DECLARE
    state   outboxd.event_drain_state := outboxd.lock_consumer(consumer);
    settled bigint := greatest(outboxd.settled_event_id(), state.last_event_id);
BEGIN
    event_id := coalesce(event_id, settled);
    IF event_id NOT BETWEEN 0 AND settled THEN
        PERFORM outboxd.refuse('invalid_argument',
            format('event_id must be from 0 to %s, the last that can be read yet', settled));
    ELSIF state.kind = 'projection' AND event_id BETWEEN 1 AND state.last_event_id - 1 THEN
        PERFORM outboxd.refuse('invalid_argument',
            'a projection would apply those events twice; reset it to 0, which rebuilds it');
    END IF;
    UPDATE outboxd.event_drain_state s
    SET last_event_id = event_id, passed_id = NULL, epoch = DEFAULT, advanced_at = now(), due_at = NULL,
        retry_at = NULL, must_clear = s.must_clear OR s.kind = 'projection' AND event_id = 0,
        failed_event_id = NULL, failures = 0, last_error = NULL
    WHERE s.consumer = consumer;
    PERFORM outboxd.announce_events() FROM outboxd.settings s WHERE s.notify;
    RETURN event_id;
END $$;

-- Deletes a cursor that no worker holds.
CREATE OR REPLACE FUNCTION outboxd.consumer_remove(consumer text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
BEGIN
    IF (outboxd.lock_consumer(consumer)).lease_until > now() THEN
        PERFORM outboxd.refuse('invalid_argument',
            format('a worker runs the consumer %L; stop it first, or wait for a dead one''s lease to end', consumer));
    END IF;
    DELETE FROM outboxd.event_drain_state s WHERE s.consumer = consumer;
END $$;

-- Waits until a consumer has passed an event, for at most `timeout`, and returns whether it has.
CREATE OR REPLACE FUNCTION outboxd.consumer_wait(consumer text, event_id bigint, timeout interval) RETURNS boolean
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
DECLARE
    deadline timestamptz := clock_timestamp() + timeout;
    pause    float8 := 0.002;
BEGIN
    IF current_setting('transaction_isolation') IN ('repeatable read', 'serializable') AND timeout > '0' THEN
        PERFORM outboxd.refuse('unsafe_read',
            'consumer_wait needs READ COMMITTED; an older snapshot never sees the cursor move');
    END IF;
    WHILE NOT EXISTS (SELECT FROM outboxd.event_drain_state s
                      WHERE s.consumer = consumer AND greatest(s.last_event_id, s.passed_id) >= event_id) LOOP
        IF clock_timestamp() >= deadline THEN
            RETURN false;
        END IF;
        PERFORM pg_sleep(least(pause, date_part('epoch', deadline - clock_timestamp())));
        pause := least(pause * 1.5, 0.05);
    END LOOP;
    RETURN true;
END $$;
