-- Noticing that something stands still. Each worker's watchdog looks for it, and stores what it sees in its row of
-- `workers`. See claims.sql for the planner's settings.

-- What the live workers report. Work that several of them report is listed once, by the most serious account.
CREATE OR REPLACE FUNCTION outboxd.list_stalls()
RETURNS TABLE (kind text, worker text, actor text, pool text, destination text, dispatch_id bigint, seconds float8,
               cause text)
LANGUAGE sql STABLE AS $$
    SELECT DISTINCT ON (CASE s.kind WHEN 'failing' THEN w.name END, s.actor, s.pool, s.destination)
           s.kind, w.name, s.actor, s.pool, s.destination, s.dispatch_id,
           s.seconds + date_part('epoch', now() - w.seen_at), s.cause
    FROM outboxd.workers w,
         jsonb_to_recordset(w.stalls)
             s (kind text, actor text, pool text, destination text, dispatch_id bigint, seconds float8, cause text)
    WHERE w.alive_until > now()
    ORDER BY CASE s.kind WHEN 'failing' THEN w.name END, s.actor, s.pool, s.destination, s.kind = 'busy', s.seconds DESC
$$;

-- One row that has been due for late_seconds from each destination of a pool that has any, for a page of destinations.
-- last_destination is where the next page starts, or '' once there are no more.
CREATE OR REPLACE FUNCTION outboxd.find_overdue(
    in_pool text, after_destination text, late_seconds float8, OUT ids bigint[], OUT last_destination text)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET jit = off AS $$
DECLARE
    page_size CONSTANT integer := 2000;
    due_by    CONSTANT timestamptz := now() - late_seconds * interval '1 second';
BEGIN
    SELECT '{}', '' INTO ids, last_destination;
    -- The walk below passes over the rows that are due later. Usually nothing is overdue, and it can be left out.
    IF EXISTS (SELECT FROM outboxd.paused_pools p WHERE p.pool = in_pool) OR NOT EXISTS (
        (SELECT FROM outboxd.dispatch_queue q
         WHERE q.status = 'queued' AND q.pool = in_pool
           AND q.next_attempt_at > q.created_at AND q.next_attempt_at <= due_by
         ORDER BY q.next_attempt_at, q.id LIMIT 1)
        UNION ALL
        SELECT FROM (
            SELECT q.next_attempt_at FROM outboxd.dispatch_queue q
            WHERE q.status = 'queued' AND q.pool = in_pool
              AND (q.next_attempt_at > q.created_at)::integer = 0 AND q.queued_by >= '0'
            ORDER BY q.queued_by, q.id LIMIT 100
        ) first
        WHERE first.next_attempt_at <= due_by
    ) THEN
        RETURN;
    END IF;

    WITH RECURSIVE step (destination, id) AS (
        SELECT outboxd.unescape_name(after_destination) COLLATE "C", NULL::bigint
        UNION ALL
        SELECT first.* FROM step, LATERAL (
            SELECT q.destination, q.id FROM outboxd.dispatch_queue q
            WHERE q.status = 'queued' AND q.pool = in_pool AND q.destination > step.destination
              AND q.next_attempt_at <= due_by
            ORDER BY q.destination, q.tenant, q.next_attempt_at, q.id
            LIMIT 1
        ) first
    )
    SELECT coalesce(array_agg(page.id), '{}'),
           CASE WHEN count(*) = page_size THEN outboxd.escape_name(max(page.destination)) ELSE '' END
    INTO ids, last_destination
    FROM (SELECT * FROM step WHERE step.id IS NOT NULL LIMIT page_size) page;
END $$;

-- The first row of each ordering key that has no head, if that row is late_seconds old, for a page of keys. The last
-- two results are where the next page starts, or '' once there are no more.
--
-- If such a row is repair_seconds old and no sequencer will come to it, its note is missing, and is written now.
CREATE OR REPLACE FUNCTION outboxd.find_headless(
    after_destination text, after_key text, late_seconds float8, repair_seconds float8,
    OUT ids bigint[], OUT last_destination text, OUT last_key text)
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET jit = off AS $$
DECLARE
    page_size CONSTANT integer := 1000;
BEGIN
    WITH RECURSIVE step (n, destination, ordering_key, tenant, id, age) AS (
        SELECT 0, outboxd.unescape_name(after_destination) COLLATE "C", outboxd.unescape_name(after_key) COLLATE "C",
               NULL::text COLLATE "C", NULL::bigint, NULL::float8
        UNION ALL
        SELECT step.n + 1, front.* FROM step, LATERAL (
            SELECT q.destination, q.ordering_key, q.tenant, q.id,
                   CASE WHEN q.status = 'blocked' THEN date_part('epoch', now() - q.created_at) END
            FROM outboxd.dispatch_queue q
            WHERE q.order_position IS NOT NULL
              AND (q.destination, q.ordering_key) > (step.destination, step.ordering_key)
            ORDER BY q.destination, q.ordering_key, q.order_position
            LIMIT 1
        ) front
        WHERE step.n < page_size
    ), repaired AS (
        INSERT INTO outboxd.key_changes
        SELECT s.destination, s.tenant, s.ordering_key FROM step s
        WHERE s.age >= greatest(late_seconds, repair_seconds) AND NOT EXISTS (
            SELECT FROM outboxd.key_changes c WHERE c.destination = s.destination AND c.tenant = s.tenant OFFSET 0)
    )
    SELECT coalesce(array_agg(s.id) FILTER (WHERE s.age >= late_seconds), '{}'),
           coalesce(outboxd.escape_name(max(s.destination) FILTER (WHERE s.n = page_size)), ''),
           coalesce(outboxd.escape_name(max(s.ordering_key) FILTER (WHERE s.n = page_size)), '')
    INTO ids, last_destination, last_key
    FROM step s;
END $$;

-- What is waiting, and for what. `awaits` is one of:
--
--   claim     One of the given rows, which has been due for late_seconds.
--   head      One of the given rows, which should be the head of its ordering key, and is not.
--   recovery  A row whose lease expired late_seconds ago.
--   match     The oldest note for waiting runs. `id` is then the note's.
--
-- It leaves out the rows that are meant to wait, and whose destination's state says why. is_moving says that a row of
-- the same destination was claimed within late_seconds, and has_attempts that one is in flight.
CREATE OR REPLACE FUNCTION outboxd.inspect_waiting(ids bigint[], late_seconds float8)
RETURNS TABLE (awaits text, id bigint, attempts integer, pool text, destination text, is_moving boolean,
               has_attempts boolean)
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET enable_bitmapscan = off SET jit = off AS $$
#variable_conflict use_column
DECLARE
    due_by CONSTANT timestamptz := now() - late_seconds * interval '1 second';
BEGIN
    IF cardinality(ids) > 0 THEN
        RETURN QUERY
        WITH in_flight AS MATERIALIZED (
            SELECT q.destination, max(q.locked_at) > due_by AS is_moving FROM outboxd.dispatch_queue q
            WHERE q.status = 'processing' AND q.lease_until > now() GROUP BY q.destination
        )
        SELECT CASE q.status WHEN 'queued' THEN 'claim' ELSE 'head' END, q.id, q.attempts, q.pool,
               outboxd.readable(q.destination), q.destination IN (SELECT destination FROM in_flight WHERE is_moving),
               q.destination IN (SELECT destination FROM in_flight)
        FROM (SELECT DISTINCT unnest(ids)) given (id)
        CROSS JOIN LATERAL (SELECT * FROM outboxd.dispatch_queue x WHERE x.id = given.id OFFSET 0) q
        WHERE CASE q.status
            WHEN 'blocked' THEN q.id = (
                SELECT x.id FROM outboxd.dispatch_queue x
                WHERE x.destination = q.destination AND x.ordering_key = q.ordering_key AND x.order_position IS NOT NULL
                ORDER BY x.order_position LIMIT 1)
            WHEN 'queued' THEN q.next_attempt_at <= due_by AND NOT EXISTS (
                SELECT FROM outboxd.paused_pools p WHERE p.pool = q.pool
                UNION ALL
                SELECT FROM outboxd.destinations d
                WHERE d.destination = q.destination
                  AND (coalesce(d.paused_at, d.disabled_at) IS NOT NULL OR d.throttled_until > now())
                UNION ALL
                SELECT FROM outboxd.rate_bookings r WHERE r.destination = q.destination AND r.booked_until > now()
                UNION ALL
                SELECT FROM outboxd.destination_shares s
                WHERE s.destination = q.destination AND s.health = 'breaker_open' AND s.expires_at > now()
                OFFSET 0)
        END;
    END IF;

    RETURN QUERY
    (SELECT 'recovery', q.id, q.attempts, q.pool, outboxd.readable(q.destination), false, false
     FROM outboxd.dispatch_queue q
     WHERE q.status = 'processing' AND q.lease_until <= due_by ORDER BY q.lease_until LIMIT 10)
    UNION ALL
    (SELECT 'match', n.id, 0, NULL, NULL, false, false FROM outboxd.wait_notes n ORDER BY n.id LIMIT 1);
END $$;
