-- Named cursors. A worker holds one by a lease; a client of the consumer_* functions, by its row's lock.

CREATE TABLE outboxd.event_drain_state (
    consumer        text COLLATE "C" PRIMARY KEY CHECK (octet_length(consumer) BETWEEN 1 AND 255),
    last_event_id   bigint NOT NULL,
    -- consumer or projection, in a worker; or sql.
    kind            text NOT NULL,
    advanced_at     timestamptz NOT NULL DEFAULT now(),
    -- Of consumer_read: the last event that it has given, and how far it found nothing that matched. That is no lag.
    offered_id      bigint,
    passed_id       bigint,
    -- When a consumer that reads at intervals is next to read.
    due_at          timestamptz,
    -- These four tell of the failure that it is stuck on.
    failed_event_id bigint,
    failures        integer NOT NULL DEFAULT 0,
    last_error      text,
    retry_at        timestamptz,
    locked_by       text,
    lease_token     bigint,
    lease_until     timestamptz,
    -- New with each reset, which so fences off the batch in progress.
    epoch           uuid NOT NULL DEFAULT gen_random_uuid(),
    -- A projection that must empty its tables before it reads on.
    must_clear      boolean NOT NULL DEFAULT false
) WITH (fillfactor = 30, vacuum_truncate = off);

-- Renews the lease, or takes it if it is free. Says whether the caller has it. A live consumer has no pace.
CREATE FUNCTION outboxd.hold_consumer(
    name text, of_kind text, from_latest boolean, pace_seconds float8, worker text, token bigint, lease_seconds float8
) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    start bigint := 0;
BEGIN
    IF pace_seconds IS NULL THEN
        UPDATE outboxd.settings SET followed_until = now() + interval '1 hour' + 2 * lease_seconds * interval '1 second'
        WHERE only_row = (SELECT only_row FROM outboxd.settings
                          WHERE followed_until < now() + lease_seconds * interval '1 second' FOR UPDATE SKIP LOCKED);
    END IF;
    UPDATE outboxd.event_drain_state SET lease_until = now() + lease_seconds * interval '1 second'
    WHERE consumer = name AND lease_token = token;
    IF FOUND THEN
        RETURN true;
    END IF;

    IF NOT EXISTS (SELECT FROM outboxd.event_drain_state WHERE consumer = name) THEN
        IF from_latest THEN
            start := outboxd.settled_event_id();
        END IF;
        INSERT INTO outboxd.event_drain_state (consumer, last_event_id, kind, must_clear)
        VALUES (name, start, of_kind, of_kind = 'projection' AND NOT from_latest) ON CONFLICT DO NOTHING;
    END IF;
    UPDATE outboxd.event_drain_state
    -- A new holder may be a mended release, so it does not wait out a back-off.
    SET retry_at = NULL, due_at = CASE WHEN due_at IS NOT NULL THEN least(due_at, now() + coalesce(pace_seconds, 0) * interval '1 second') END,
        kind = of_kind, locked_by = worker, lease_token = token, lease_until = now() + lease_seconds * interval '1 second'
    WHERE consumer = (SELECT consumer FROM outboxd.event_drain_state
                      WHERE consumer = name AND (lease_until > now()) IS NOT TRUE FOR UPDATE SKIP LOCKED);
    RETURN FOUND;
END $$;

-- Where a batch that starts after an event ends: at max_count matching events, at the one that reaches 8 MiB, or
-- after a bounded stretch of events that do not match. is_last says that no more can be read yet, and is_held_back,
-- that this is for an open publisher.
CREATE FUNCTION outboxd.plan_batch(
    after_id bigint, max_count integer, globs text[], of_tenant text,
    OUT through_id bigint, OUT is_last boolean, OUT is_held_back boolean)
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET enable_bitmapscan = off SET enable_sort = off SET jit = off AS $$
DECLARE
    max_bytes CONSTANT integer := 8388608;
    stretch   CONSTANT integer := 50000;
    patterns  text[] := outboxd.globs_to_like(globs);
    settled   bigint := outboxd.settled_event_id();
    reach     bigint := least(settled, (SELECT min(event_id) + stretch FROM outboxd.events WHERE event_id > after_id));
BEGIN
    SELECT event_id INTO through_id
    FROM (SELECT event_id, count(*) OVER so_far AS events, sum(size_bytes) OVER so_far AS bytes
          FROM outboxd.events
          WHERE event_id > after_id AND event_id <= reach
            AND (patterns IS NULL OR event_type LIKE ANY (patterns)) AND (of_tenant IS NULL OR tenant_id = of_tenant)
          WINDOW so_far AS (ORDER BY event_id ROWS UNBOUNDED PRECEDING)) e
    WHERE events >= max_count OR bytes >= max_bytes
    LIMIT 1;
    is_last := NOT FOUND AND reach = settled;
    through_id := coalesce(through_id, greatest(after_id, (SELECT max(event_id) FROM outboxd.events WHERE event_id <= reach)));
    is_held_back := settled < pg_sequence_last_value('outboxd.event_ids') IS TRUE;
END $$;

-- Moves a cursor, unless its lease or its place has changed. With rest_seconds, it has read all that there was.
CREATE FUNCTION outboxd.checkpoint_consumer(
    name text, token bigint, known_epoch uuid, after_id bigint, through_id bigint, rest_seconds float8
) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    UPDATE outboxd.event_drain_state
    SET last_event_id = through_id, passed_id = NULL, advanced_at = clock_timestamp(), must_clear = false,
        due_at = clock_timestamp() + rest_seconds * interval '1 second', failed_event_id = NULL, failures = 0, last_error = NULL
    WHERE consumer = name AND lease_token = token AND epoch = known_epoch AND last_event_id = after_id;
    RETURN FOUND;
END $$;

-- How far behind each cursor is. The count is exact up to 10,000, and past that takes ids for events. A cursor is
-- stalled from when it had something to read, or was due to.
CREATE FUNCTION outboxd.consumer_lags()
RETURNS TABLE (consumer text, lag_events bigint, lag_seconds float8, stalled_seconds float8)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off
BEGIN ATOMIC
    SELECT s.consumer, unread.count + coalesce((SELECT max(event_id) FROM outboxd.events) - unread.last_id, 0),
           greatest(date_part('epoch', now() - next.recorded_at), 0),
           CASE WHEN next.recorded_at IS NULL THEN 0
                ELSE greatest(date_part('epoch', now() - greatest(next.recorded_at, s.advanced_at, s.due_at)), 0) END
    FROM outboxd.event_drain_state s
    CROSS JOIN LATERAL (
        SELECT count(*), max(event_id) AS last_id
        FROM (SELECT event_id FROM outboxd.events WHERE event_id > greatest(s.last_event_id, s.passed_id)
              ORDER BY event_id LIMIT 10000) e) unread
    LEFT JOIN LATERAL (
        SELECT recorded_at FROM outboxd.events WHERE event_id > greatest(s.last_event_id, s.passed_id)
              ORDER BY event_id LIMIT 1) next ON true;
END;

-- The events after a named cursor, which it makes if need be, and holds until the transaction ends. While
-- someone else holds it, there are none.
CREATE FUNCTION outboxd.consumer_read(consumer text, max_count integer, event_types text DEFAULT NULL, tenant_id text DEFAULT NULL)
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
        INSERT INTO outboxd.event_drain_state (consumer, last_event_id, kind) VALUES (consumer, 0, 'sql') ON CONFLICT DO NOTHING;
    END IF;
    SELECT s.last_event_id INTO after_id FROM outboxd.event_drain_state s
    WHERE s.consumer = consumer AND (s.lease_until > now()) IS NOT TRUE FOR UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
        RETURN;
    END IF;

    ids := outboxd.find_event_ids(after_id, settled, max_count, false, event_types, tenant_id, NULL, NULL, NULL);
    passed := (SELECT max(e.event_id) FROM outboxd.events e
               WHERE e.event_id <= least(settled, (SELECT min(id) - 1 FROM unnest(ids) id)));
    offered := (SELECT max(id) FROM unnest(ids) id);
    UPDATE outboxd.event_drain_state s SET passed_id = passed, offered_id = greatest(s.offered_id, offered)
    WHERE s.consumer = consumer AND s.kind <> 'projection'
      AND (s.passed_id, s.offered_id) IS DISTINCT FROM (passed, greatest(s.offered_id, offered));
    RETURN QUERY SELECT * FROM outboxd.events e WHERE e.event_id = ANY (ids) ORDER BY e.event_id;
END $$;

-- Locks a cursor that must exist.
CREATE FUNCTION outboxd.lock_consumer(name text) RETURNS outboxd.event_drain_state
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

CREATE FUNCTION outboxd.consumer_advance(consumer text, event_id bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
DECLARE
    state outboxd.event_drain_state := outboxd.lock_consumer(consumer);
BEGIN
    IF state.lease_until > now() OR state.kind = 'projection' THEN
        PERFORM outboxd.refuse('invalid_argument', format('the consumer %L is a worker''s', consumer));
    ELSIF (event_id <= greatest(state.offered_id, state.last_event_id) OR event_id <= outboxd.settled_event_id()) IS NOT TRUE THEN
        PERFORM outboxd.refuse('invalid_argument', 'event_id must be that of an event that was read');
    END IF;
    UPDATE outboxd.event_drain_state s
    SET last_event_id = event_id, kind = 'sql', advanced_at = clock_timestamp(), failed_event_id = NULL, failures = 0,
        last_error = NULL, locked_by = NULL, lease_token = NULL, lease_until = NULL
    WHERE s.consumer = consumer AND s.last_event_id < event_id;
END $$;

-- Shows why a consumer does not get past an event, and gives how often that has failed.
CREATE FUNCTION outboxd.consumer_fail(consumer text, event_id bigint, error text) RETURNS integer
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

-- Puts a cursor after an event, or with NULL after the latest, and gives that place. A projection that is put
-- at 0 rebuilds.
CREATE FUNCTION outboxd.consumer_reset(consumer text, event_id bigint DEFAULT 0) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
DECLARE
    state   outboxd.event_drain_state := outboxd.lock_consumer(consumer);
    settled bigint := greatest(outboxd.settled_event_id(), state.last_event_id);
BEGIN
    event_id := coalesce(event_id, settled);
    IF event_id NOT BETWEEN 0 AND settled THEN
        PERFORM outboxd.refuse('invalid_argument', format('event_id must be from 0 to %s, the last that can be read yet', settled));
    ELSIF state.kind = 'projection' AND event_id BETWEEN 1 AND state.last_event_id - 1 THEN
        PERFORM outboxd.refuse('invalid_argument',
            'a projection would apply those events twice; reset it to 0, which rebuilds it');
    END IF;
    UPDATE outboxd.event_drain_state s
    SET last_event_id = event_id, passed_id = NULL, epoch = DEFAULT, advanced_at = now(), due_at = NULL, retry_at = NULL,
        must_clear = s.must_clear OR s.kind = 'projection' AND event_id = 0,
        failed_event_id = NULL, failures = 0, last_error = NULL
    WHERE s.consumer = consumer;
    PERFORM outboxd.announce_events() FROM outboxd.settings s WHERE s.notify;
    RETURN event_id;
END $$;

CREATE FUNCTION outboxd.consumer_remove(consumer text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
BEGIN
    IF (outboxd.lock_consumer(consumer)).lease_until > now() THEN
        PERFORM outboxd.refuse('invalid_argument', format('a worker runs the consumer %L; stop it first, or wait for a dead one''s lease to end', consumer));
    END IF;
    DELETE FROM outboxd.event_drain_state s WHERE s.consumer = consumer;
END $$;

-- Waits until a consumer has passed an event, and says whether it has.
CREATE FUNCTION outboxd.consumer_wait(consumer text, event_id bigint, timeout interval) RETURNS boolean
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
DECLARE
    deadline timestamptz := clock_timestamp() + timeout;
    pause    float8 := 0.002;
BEGIN
    IF current_setting('transaction_isolation') IN ('repeatable read', 'serializable') AND timeout > '0' THEN
        PERFORM outboxd.refuse('unsafe_read', 'consumer_wait needs READ COMMITTED; an older snapshot never sees the cursor move');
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

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA outboxd FROM PUBLIC;
