-- Counting a pool's due rows without visiting each lane that waits. claims.sql explains how the plans are pinned.
--
-- There are two ways to reach the due rows, and each is slow where the other is quick:
--
-- * By time, through the indexes of timers and arrivals. That never meets a row that is due later. But it meets every
--   due row, such as the million that a paused destination has collected.
-- * By lane, through the claim index. That jumps over a paused destination in one step. But it has to pass the lanes
--   whose rows are due later.
--
-- count_due tries them in turn, each with a limit, and takes the first answer that is complete.

-- The named destinations that are paused, disabled or throttled, and perhaps others that are. is_stopped is false for
-- one that is only throttled.
CREATE OR REPLACE FUNCTION outboxd.suspended_among(names text[]) RETURNS TABLE (destination text, is_stopped boolean)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    IF cardinality(names) <= 1000 THEN
        RETURN QUERY
        SELECT d.destination, coalesce(d.paused_at, d.disabled_at) IS NOT NULL FROM outboxd.destinations d
        WHERE d.destination = ANY (names)
          AND (coalesce(d.paused_at, d.disabled_at) IS NOT NULL OR d.throttled_until > now());
    ELSE
        -- For so many names, one pass over the table is cheaper than a lookup for each.
        RETURN QUERY
        SELECT d.destination, coalesce(d.paused_at, d.disabled_at) IS NOT NULL FROM outboxd.destinations d
        WHERE coalesce(d.paused_at, d.disabled_at) IS NOT NULL OR d.throttled_until > now();
    END IF;
END $$;

-- Up to max_rows of a pool's due rows, added up by destination. `oldest_live` leaves out replayed rows.
CREATE OR REPLACE FUNCTION outboxd.due_by_time(in_pool text, max_rows bigint)
RETURNS TABLE (destination text, due bigint, oldest timestamptz, oldest_live timestamptz)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET jit = off AS $$
BEGIN
    -- Each ORDER BY names the index to use. Without it, the planner may take the claim index.
    RETURN QUERY
    SELECT r.destination, count(*), min(r.next_attempt_at),
           min(r.next_attempt_at) FILTER (WHERE r.tenant <> outboxd.replay_lane())
    FROM (
        (SELECT q.destination, q.tenant, q.next_attempt_at FROM outboxd.dispatch_queue q
         WHERE q.status = 'queued' AND q.pool = in_pool
           AND q.next_attempt_at > q.created_at AND q.next_attempt_at <= now()
         ORDER BY q.next_attempt_at, q.id)
        UNION ALL
        (SELECT q.destination, q.tenant, q.next_attempt_at FROM outboxd.dispatch_queue q
         WHERE q.status = 'queued' AND q.pool = in_pool
           AND (q.next_attempt_at > q.created_at)::integer = 0 AND q.queued_by >= '0' AND q.next_attempt_at <= now()
         ORDER BY q.queued_by, q.id)
        LIMIT max_rows
    ) r
    GROUP BY r.destination;
END $$;

-- What count_due returns, from up to max_rows due rows. The counts have no other limit.
CREATE OR REPLACE FUNCTION outboxd.count_due_by_time(
    in_pool text, max_rows bigint,
    OUT due bigint, OUT suspended bigint, OUT oldest_due_seconds float8, OUT is_complete boolean)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_nestloop = off SET jit = off AS $$
DECLARE
    is_paused CONSTANT boolean := EXISTS (SELECT FROM outboxd.paused_pools p WHERE p.pool = in_pool);
BEGIN
    WITH found AS MATERIALIZED (SELECT * FROM outboxd.due_by_time(in_pool, max_rows))
    SELECT coalesce(sum(f.due) FILTER (WHERE s.destination IS NULL AND NOT is_paused), 0),
           coalesce(sum(f.due) FILTER (WHERE s.destination IS NOT NULL OR is_paused), 0),
           greatest(0, date_part('epoch',
               now() - min(f.oldest_live) FILTER (WHERE s.is_stopped IS NOT TRUE AND NOT is_paused)))
    INTO due, suspended, oldest_due_seconds
    FROM found f
    LEFT JOIN outboxd.suspended_among(ARRAY(SELECT destination FROM found)) s USING (destination);
    is_complete := due + suspended < max_rows;
END $$;

-- What count_due returns, from up to max_lanes lanes.
--
-- With only_due, a lane whose rows are all due later does not count against max_lanes. The index scan passes over its
-- entries without stopping, at about a hundred to a page. That is far cheaper than a step for a lane of a few rows, and
-- far dearer for a lane of a million. Without only_due, the rows are counted only if every lane was seen.
CREATE OR REPLACE FUNCTION outboxd.count_due_by_lane(
    in_pool text, max_due bigint, max_suspended bigint, max_lanes bigint, only_due boolean,
    OUT due bigint, OUT suspended bigint, OUT oldest_due_seconds float8, OUT is_complete boolean)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET jit = off AS $$
DECLARE
    is_paused CONSTANT boolean := EXISTS (SELECT FROM outboxd.paused_pools p WHERE p.pool = in_pool);
    horizon   CONSTANT timestamptz := CASE WHEN only_due THEN now() ELSE 'infinity' END;
BEGIN
    -- A step with is_whole stands for all the lanes of its destination. Text that ends in chr(1) is the very next in
    -- order after the same text without it.
    WITH RECURSIVE step (destination, tenant, next_attempt_at, is_stopped, is_suspended, is_whole) AS (
        SELECT '' COLLATE "C", '' COLLATE "C", NULL::timestamptz, false, false, true
        UNION ALL
        SELECT head.*, state.*,
               CASE WHEN max_suspended = 0 THEN state.is_suspended ELSE state.is_stopped AND only_due END
        FROM step s
        CROSS JOIN LATERAL (
            SELECT q.destination, q.tenant, q.next_attempt_at FROM outboxd.dispatch_queue q
            WHERE q.status = 'queued' AND q.pool = in_pool AND q.next_attempt_at <= horizon
              AND (q.destination, q.tenant) >= (
                  CASE WHEN s.is_whole THEN s.destination || chr(1) ELSE s.destination END,
                  CASE WHEN s.is_whole THEN '' ELSE s.tenant || chr(1) END)
            ORDER BY q.destination, q.tenant, q.next_attempt_at, q.id
            LIMIT 1
        ) head
        LEFT JOIN LATERAL (SELECT * FROM outboxd.destinations x WHERE x.destination = head.destination OFFSET 0) d
            ON true
        CROSS JOIN LATERAL (
            SELECT is_paused OR coalesce(d.paused_at, d.disabled_at) IS NOT NULL,
                   is_paused OR coalesce(d.paused_at, d.disabled_at) IS NOT NULL OR (d.throttled_until > now()) IS TRUE
        ) state (is_stopped, is_suspended)
    ), lanes AS MATERIALIZED (
        SELECT * FROM step WHERE next_attempt_at IS NOT NULL LIMIT max_lanes
    ), walk AS MATERIALIZED (
        SELECT count(*) < max_lanes AS has_ended,
               min(next_attempt_at) FILTER (WHERE NOT is_stopped AND tenant <> outboxd.replay_lane()) AS oldest
        FROM lanes
    ), found AS NOT MATERIALIZED (
        SELECT l.is_suspended FROM lanes l
        CROSS JOIN LATERAL (
            SELECT FROM outboxd.dispatch_queue q
            WHERE NOT l.is_whole AND q.status = 'queued' AND q.pool = in_pool AND q.destination = l.destination
              AND q.tenant = l.tenant AND q.next_attempt_at BETWEEN l.next_attempt_at AND now()
            UNION ALL
            SELECT FROM outboxd.dispatch_queue q
            WHERE l.is_whole AND q.status = 'queued' AND q.pool = in_pool AND q.destination = l.destination
              AND q.tenant >= l.tenant AND q.next_attempt_at <= now()
            OFFSET 0
        ) q
        WHERE l.next_attempt_at <= now() AND (only_due OR (SELECT has_ended FROM walk))
    )
    SELECT (SELECT count(*) FROM (SELECT FROM found WHERE NOT is_suspended LIMIT max_due) x),
           (SELECT count(*) FROM (SELECT FROM found WHERE is_suspended LIMIT max_suspended) x),
           greatest(0, date_part('epoch', now() - walk.oldest)), walk.has_ended
    INTO due, suspended, oldest_due_seconds, is_complete
    FROM walk;
END $$;

-- Counts a pool's due rows. `due` is those that a worker could claim. `suspended` is those that wait because something
-- is paused, disabled or throttled. Each count stops at its limit, and the whole at max_pages thousands of lanes that
-- have due rows. If is_complete is false, a count that is below its limit may be too low.
--
-- oldest_due_seconds includes throttled rows, because no operator chose that wait and a receiver may ask for one break
-- after another. It leaves out replayed rows, which are meant to wait. If max_suspended is 0, it may be too low.
--
-- It runs with its owner's rights, so that a role that was granted it by hand needs no grant for what it calls.
CREATE OR REPLACE FUNCTION outboxd.count_due(
    in_pool text, max_due bigint, max_suspended bigint, max_pages integer,
    OUT due bigint, OUT suspended bigint, OUT oldest_due_seconds float8, OUT is_complete boolean)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    few_lanes CONSTANT integer := 100;
    -- The spare rows let the walk by time reach max_due although some of its rows are suspended.
    max_rows  bigint := greatest(max_due, max_suspended) + 10000;
    max_lanes bigint := 1000 * least(max_pages, 20);
    by_time   record;
BEGIN
    IF max_suspended = 0 AND EXISTS (SELECT FROM outboxd.paused_pools p WHERE p.pool = in_pool) THEN
        SELECT 0, 0, 0, true INTO due, suspended, oldest_due_seconds, is_complete;
        RETURN;
    END IF;
    SELECT * INTO due, suspended, oldest_due_seconds, is_complete
    FROM outboxd.count_due_by_lane(in_pool, max_due, max_suspended, few_lanes, false);

    WHILE NOT is_complete LOOP
        by_time := outboxd.count_due_by_time(in_pool, max_rows);
        due := least(by_time.due, max_due);
        suspended := least(by_time.suspended, max_suspended);
        oldest_due_seconds := by_time.oldest_due_seconds;
        is_complete := by_time.is_complete;
        EXIT WHEN is_complete OR (due = max_due AND max_suspended = 0);

        -- A count that has reached its limit need not be made again. But a max_suspended of 0 would also skip the
        -- throttled lanes, whose age is wanted.
        SELECT greatest(count_due.due, l.due), greatest(count_due.suspended, l.suspended),
               greatest(by_time.oldest_due_seconds, l.oldest_due_seconds), l.is_complete
        INTO due, suspended, oldest_due_seconds, is_complete
        FROM outboxd.count_due_by_lane(
            in_pool, CASE WHEN count_due.due < max_due THEN max_due ELSE 0 END,
            CASE WHEN count_due.suspended < max_suspended THEN max_suspended ELSE least(max_suspended, 1) END,
            max_lanes, true) l;
        EXIT WHEN max_lanes >= 1000::bigint * max_pages OR (due = max_due AND max_suspended = 0);

        max_rows := max_rows * 8;
        max_lanes := least(max_lanes * 8, 1000::bigint * max_pages);
    END LOOP;
END $$;

-- The pools that have queued rows, at one index lookup for each.
CREATE OR REPLACE FUNCTION outboxd.queued_pools() RETURNS text[]
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET jit = off AS $$
BEGIN
    RETURN ARRAY(
        WITH RECURSIVE found (pool) AS (
            SELECT '' COLLATE "C"
            UNION ALL
            SELECT (SELECT q.pool FROM outboxd.dispatch_queue q WHERE q.status = 'queued' AND q.pool > f.pool
                    ORDER BY q.pool LIMIT 1)
            FROM found f WHERE f.pool IS NOT NULL
        )
        SELECT pool FROM found WHERE pool <> '');
END $$;
