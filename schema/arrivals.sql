-- Finding the lanes that have due rows. See claims.sql for the planner's settings.
--
-- A row can become due in two ways, and each has an index:
--
-- * It arrives: a transaction inserts it, or puts it back in the queue. Every statement that does so, or that moves a
--   queued row's due time, must set queued_by to its default, which is the transaction's id. A worker keeps its last
--   snapshot, so it knows exactly which transactions have ended since, however long they were open.
-- * Its timer comes. A row has a timer if it is due later than it was created. A row without one is due from the
--   start, unless the server's clock steps back. The routine survey then finds it.
--
-- A worker therefore reads each row about once, and never reads again the rows that wait. The names of
-- lanes are escaped: see encodings.sql.

-- What is new in these pools since an earlier call, which gave `since` and `since_time`.
--
-- The first row has only the first four columns: the arguments for the next call, the time until the next timer if one
-- comes within horizon_seconds, and the pools and destinations that were resumed.
--
-- The other rows are rows of the queue, in pages of up to page_size. A page is the arrivals of one pool, with or
-- without a timer, from a range of transactions that ends at last_transaction. If that column is NULL, the page is the
-- pool's timers that have come. After a full page, read_arrivals or read_timers reads the rest.
--
-- The function is STABLE, so all its statements see the one snapshot that it returns.
CREATE OR REPLACE FUNCTION outboxd.find_arrivals(
    pools text[], since pg_snapshot, since_time timestamptz, horizon_seconds float8, page_size integer
) RETURNS TABLE (
    snapshot text, read_at timestamptz, next_timer_seconds float8, resumed text[],
    pool_index integer, has_timer boolean, last_transaction bigint,
    destination text, tenant text, next_attempt_at timestamptz, id bigint, queued_by bigint, is_due boolean
)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET enable_memoize = off SET jit = off AS $$
DECLARE
    latest pg_snapshot := pg_current_snapshot();
    -- The ranges of transactions that may have ended since. Each that was open then is a range of its own, and all
    -- that began later are one more.
    firsts xid8[] := ARRAY[pg_snapshot_xmax(since)];
    lasts  xid8[] := ARRAY[pg_snapshot_xmax(latest)];
    ended  xid8[];
BEGIN
    IF pg_snapshot_xmin(since) < pg_snapshot_xmax(since) THEN
        ended := ARRAY(SELECT x FROM pg_snapshot_xip(since) x WHERE pg_visible_in_snapshot(x, latest));
        firsts := ended || firsts;
        lasts := ended || lasts;
    END IF;

    snapshot := latest;
    read_at := now();
    SELECT (SELECT date_part('epoch', min(t.next_attempt_at) - now())
            FROM unnest(pools) p (pool)
            CROSS JOIN LATERAL (
                SELECT q.next_attempt_at FROM outboxd.dispatch_queue q
                WHERE q.status = 'queued' AND q.next_attempt_at > q.created_at AND q.pool = p.pool
                  AND q.next_attempt_at > now() AND q.next_attempt_at <= now() + horizon_seconds * interval '1 second'
                ORDER BY q.next_attempt_at, q.id
                LIMIT 1
            ) t),
           ARRAY(SELECT n.name FROM unnest(firsts, lasts) r (first, last)
                 CROSS JOIN LATERAL (
                     SELECT x.name FROM outboxd.resumes x WHERE x.resumed_by BETWEEN r.first AND r.last OFFSET 0
                 ) n)
    INTO next_timer_seconds, resumed;
    RETURN NEXT;
    IF since IS NULL THEN
        RETURN;
    END IF;

    RETURN QUERY
    SELECT NULL::text, NULL::timestamptz, NULL::float8, NULL::text[], (p.n - 1)::integer, found.*
    FROM unnest(pools) WITH ORDINALITY p (pool, n)
    CROSS JOIN LATERAL (
        SELECT t.timer = 1, r.last::text::bigint, a.*
        FROM unnest(firsts, lasts) r (first, last)
        CROSS JOIN (VALUES (0), (1)) t (timer)
        CROSS JOIN LATERAL (
            SELECT outboxd.escape_name(q.destination), outboxd.escape_name(q.tenant), q.next_attempt_at, q.id,
                   q.queued_by::text::bigint, t.timer = 0 OR q.next_attempt_at <= now()
            FROM outboxd.dispatch_queue q
            WHERE q.status = 'queued' AND q.pool = p.pool AND (q.next_attempt_at > q.created_at)::integer = t.timer
              AND q.queued_by BETWEEN r.first AND r.last
            ORDER BY q.queued_by, q.id
            LIMIT page_size
        ) a
        UNION ALL
        (SELECT true, NULL, outboxd.escape_name(q.destination), outboxd.escape_name(q.tenant), q.next_attempt_at, q.id,
                0, true
         FROM outboxd.dispatch_queue q
         WHERE q.status = 'queued' AND q.next_attempt_at > q.created_at AND q.pool = p.pool
           AND q.next_attempt_at > since_time AND q.next_attempt_at <= now()
         ORDER BY q.next_attempt_at, q.id
         LIMIT page_size)
    ) found;
END $$;

-- A page of a pool's queued rows, with or without a timer, in the order of the transactions that queued them.
CREATE OR REPLACE FUNCTION outboxd.read_arrivals(
    in_pool text, has_timer boolean, after_transaction xid8, after_id bigint, last_transaction xid8, page_size integer
) RETURNS TABLE (destination text, tenant text, next_attempt_at timestamptz, id bigint, queued_by bigint,
                 is_due boolean)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET jit = off AS $$
BEGIN
    RETURN QUERY
    SELECT outboxd.escape_name(q.destination), outboxd.escape_name(q.tenant), q.next_attempt_at, q.id,
           q.queued_by::text::bigint, NOT has_timer OR q.next_attempt_at <= clock_timestamp()
    FROM outboxd.dispatch_queue q
    WHERE q.status = 'queued' AND q.pool = in_pool AND (q.next_attempt_at > q.created_at)::integer = has_timer::integer
      AND (q.queued_by, q.id) > (after_transaction, after_id) AND q.queued_by <= last_transaction
    ORDER BY q.queued_by, q.id
    LIMIT page_size;
END $$;

-- A page of a pool's rows whose timer has come, in the order in which they came. A NULL time sets no bound.
CREATE OR REPLACE FUNCTION outboxd.read_timers(
    in_pool text, after_time timestamptz, after_id bigint, last_time timestamptz, page_size integer
) RETURNS TABLE (destination text, tenant text, next_attempt_at timestamptz, id bigint, queued_by bigint,
                 is_due boolean)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET jit = off AS $$
BEGIN
    after_time := coalesce(after_time, '-infinity');
    last_time := least(last_time, now());
    RETURN QUERY
    SELECT outboxd.escape_name(q.destination), outboxd.escape_name(q.tenant), q.next_attempt_at, q.id, 0::bigint, true
    FROM outboxd.dispatch_queue q
    WHERE q.status = 'queued' AND q.next_attempt_at > q.created_at AND q.pool = in_pool
      AND (q.next_attempt_at, q.id) > (after_time, after_id) AND q.next_attempt_at <= last_time
    ORDER BY q.next_attempt_at, q.id
    LIMIT page_size;
END $$;

-- The first row of each lane of a pool, a page of lanes at a time, at one index lookup per lane. A destination that is
-- paused or disabled costs one lookup, however many lanes it has. A paused pool has no lanes.
--
-- The last two columns say where the next page starts. The text that sorts next after t is t || chr(1).
CREATE OR REPLACE FUNCTION outboxd.read_lanes(
    in_pool text, from_destination text, from_tenant text, only_that_destination boolean, page_size integer
) RETURNS TABLE (destination text, tenant text, next_attempt_at timestamptz, id bigint, queued_by bigint,
                 is_due boolean, next_destination text, next_tenant text)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET jit = off AS $$
BEGIN
    IF EXISTS (SELECT FROM outboxd.paused_pools p WHERE p.pool = in_pool) THEN
        RETURN;
    END IF;
    RETURN QUERY
    WITH RECURSIVE lane (destination, tenant, next_attempt_at, id, is_stopped, next_destination, next_tenant) AS (
        SELECT NULL::text COLLATE "C", NULL::text COLLATE "C", NULL::timestamptz, NULL::bigint, false,
               outboxd.unescape_name(from_destination) COLLATE "C", outboxd.unescape_name(from_tenant) COLLATE "C"
        UNION ALL
        SELECT f.*,
               CASE WHEN f.is_stopped THEN f.destination || chr(1) ELSE f.destination END,
               CASE WHEN f.is_stopped THEN '' ELSE f.tenant || chr(1) END
        FROM lane, LATERAL (
            SELECT q.destination, q.tenant, q.next_attempt_at, q.id,
                   EXISTS (SELECT FROM outboxd.destinations d
                           WHERE d.destination = q.destination AND coalesce(d.disabled_at, d.paused_at) IS NOT NULL
                           OFFSET 0) AS is_stopped
            FROM outboxd.dispatch_queue q
            WHERE q.status = 'queued' AND q.pool = in_pool
              AND (q.destination, q.tenant) >= (lane.next_destination, lane.next_tenant)
            ORDER BY q.destination, q.tenant, q.next_attempt_at, q.id
            LIMIT 1
        ) f
        WHERE NOT only_that_destination OR f.destination = from_destination
    )
    SELECT outboxd.escape_name(l.destination), outboxd.escape_name(l.tenant), l.next_attempt_at, l.id, 0::bigint,
           l.next_attempt_at <= now() AND NOT l.is_stopped,
           outboxd.escape_name(l.next_destination), outboxd.escape_name(l.next_tenant)
    FROM lane l
    WHERE l.id IS NOT NULL
    LIMIT page_size;
END $$;
