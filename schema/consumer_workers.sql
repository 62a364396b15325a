-- Named cursors as workers use them. A worker holds a cursor by a lease. For cursors in plain SQL, see consumers.sql.

-- Renews the worker's lease on a cursor, or takes the lease if it is free, and returns whether the worker has it.
-- It makes the cursor if there is none. pace_seconds is the interval between reads, and NULL for a live consumer.
CREATE OR REPLACE FUNCTION outboxd.hold_consumer(
    name text, of_kind text, from_latest boolean, pace_seconds float8, worker text, token bigint, lease_seconds float8
) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    start bigint := 0;
BEGIN
    -- Publishers notify live consumers only until followed_until, so a live consumer keeps moving that time on.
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
    -- The new holder may be a release that fixes the failure, so it does not wait for the old holder's back-off.
    SET retry_at = NULL,
        due_at = CASE WHEN due_at IS NOT NULL
                      THEN least(due_at, now() + coalesce(pace_seconds, 0) * interval '1 second') END,
        kind = of_kind, locked_by = worker, lease_token = token,
        lease_until = now() + lease_seconds * interval '1 second'
    WHERE consumer = (SELECT consumer FROM outboxd.event_drain_state
                      WHERE consumer = name AND (lease_until > now()) IS NOT TRUE FOR UPDATE SKIP LOCKED);
    RETURN FOUND;
END $$;

-- Finds where the batch that starts after an event ends. That is at the first of: max_count matching events, the
-- event that brings the batch to 8 MiB, and 50,000 ids.
--
-- is_last says that nothing more can be read for now. is_held_back says that an open publisher is the reason.
CREATE OR REPLACE FUNCTION outboxd.plan_batch(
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
    through_id := coalesce(
        through_id, greatest(after_id, (SELECT max(event_id) FROM outboxd.events WHERE event_id <= reach)));
    is_held_back := settled < pg_sequence_last_value('outboxd.event_ids') IS TRUE;
END $$;

-- Moves a cursor from after_id to through_id, and returns whether it did. It does nothing if the worker has lost the
-- lease, or if the cursor was moved or reset meanwhile. A consumer that has caught up passes rest_seconds, the time
-- until its next read.
CREATE OR REPLACE FUNCTION outboxd.checkpoint_consumer(
    name text, token bigint, known_epoch uuid, after_id bigint, through_id bigint, rest_seconds float8
) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    UPDATE outboxd.event_drain_state
    SET last_event_id = through_id, passed_id = NULL, advanced_at = clock_timestamp(), must_clear = false,
        due_at = clock_timestamp() + rest_seconds * interval '1 second',
        failed_event_id = NULL, failures = 0, last_error = NULL
    WHERE consumer = name AND lease_token = token AND epoch = known_epoch AND last_event_id = after_id;
    RETURN FOUND;
END $$;

-- How far behind each cursor is. lag_events is exact up to 10,000; beyond that, it counts each id as an event.
-- stalled_seconds runs from the latest of: its next event was recorded, it last moved, and it was due to read.
CREATE OR REPLACE FUNCTION outboxd.consumer_lags()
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
