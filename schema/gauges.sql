-- Counts for metrics and autoscalers. Each has a limit, so its cost does not grow with the backlog or the history.

-- Counts a pool's due rows, lane by lane. `due` is those that a worker could claim. `suspended` is those that wait
-- because something is paused, disabled or throttled. Each count stops at its limit, and the whole at max_pages of
-- lanes; is_complete says whether it saw every lane.
--
-- oldest_due_seconds includes throttled rows, because no operator chose that wait and a receiver may ask for one break
-- after another. It leaves out replayed rows, which are meant to wait.
CREATE OR REPLACE FUNCTION outboxd.count_due(
    in_pool text, max_due bigint, max_suspended bigint, max_pages integer,
    OUT due bigint, OUT suspended bigint, OUT oldest_due_seconds float8, OUT is_complete boolean)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    page_size CONSTANT integer := 1000;
    after text[] := ARRAY['', ''];
BEGIN
    SELECT 0, 0, 0 INTO due, suspended, oldest_due_seconds;
    FOR n IN 1..max_pages LOOP
        WITH page AS MATERIALIZED (
            SELECT *, is_stopped OR is_throttled AS is_suspended
            FROM outboxd.survey(in_pool, after[1], after[2], page_size) WITH ORDINALITY
        ), found AS NOT MATERIALIZED (
            SELECT l.is_suspended FROM page l
            CROSS JOIN LATERAL (
                SELECT FROM outboxd.dispatch_queue q
                WHERE q.status = 'queued' AND q.pool = in_pool AND q.destination = l.destination COLLATE "C"
                  AND q.tenant = l.tenant COLLATE "C" AND q.next_attempt_at BETWEEN l.next_attempt_at AND now()
                OFFSET 0
            ) q
            WHERE l.next_attempt_at <= now()
        )
        SELECT due + (SELECT count(*) FROM (SELECT FROM found WHERE NOT is_suspended LIMIT max_due - due) x),
               suspended + (SELECT count(*)
                            FROM (SELECT FROM found WHERE is_suspended LIMIT max_suspended - suspended) x),
               greatest(oldest_due_seconds, date_part('epoch', now() - (
                   SELECT min(next_attempt_at) FROM page WHERE NOT is_stopped AND tenant <> outboxd.replay_lane()))),
               (SELECT ARRAY[destination, tenant] FROM page WHERE ordinality = page_size)
        INTO due, suspended, oldest_due_seconds, after;
        is_complete := after IS NULL;
        EXIT WHEN is_complete OR (due = max_due AND max_suspended = 0);
    END LOOP;
END $$;

-- How much work a pool has, up to max_count. Autoscalers stop every worker when it is 0, so it must be 0 only if no
-- worker is needed. It therefore also counts rows in flight, whose worker may have died, and ordered rows that are
-- waiting for a worker to make them the head of their key.
CREATE OR REPLACE FUNCTION outboxd.due_backlog(pool text, max_count integer DEFAULT 100000) RETURNS bigint
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET enable_bitmapscan = off SET jit = off AS $$
#variable_conflict use_variable
DECLARE
    max_notes CONSTANT integer := 10000;
    total bigint;
BEGIN
    IF pool IS NULL OR max_count IS NULL OR max_count < 1 THEN
        PERFORM outboxd.refuse('invalid_argument', 'due_backlog needs a pool, and a max_count of 1 or more');
    END IF;
    total := (outboxd.count_due(pool, max_count, 0, 2147483647)).due;
    total := total + (SELECT count(*) FROM (
        SELECT FROM outboxd.dispatch_queue q WHERE q.status = 'processing' AND q.pool = pool
        UNION ALL
        SELECT FROM (SELECT * FROM outboxd.key_changes ORDER BY destination, tenant LIMIT max_notes) c
        CROSS JOIN LATERAL (
            SELECT q.pool, q.status FROM outboxd.dispatch_queue q
            WHERE q.destination = c.destination AND q.ordering_key = c.ordering_key AND q.order_position IS NOT NULL
            ORDER BY q.order_position LIMIT 1
        ) front
        WHERE front.pool = pool AND front.status = 'blocked'
        LIMIT max_count - total
    ) x);
    IF total > 0 THEN
        RETURN total;
    END IF;
    -- Notes past max_notes, and notes for waiting runs, may lead to work in this pool. Any worker can handle them.
    RETURN (EXISTS (SELECT FROM outboxd.key_changes ORDER BY destination, tenant OFFSET max_notes)
            OR EXISTS (SELECT FROM outboxd.wait_notes n JOIN outboxd.flow_waits w USING (digest)))::integer;
END $$;

-- The gauges of the given pools, and of every other pool that has rows. A count is exact up to max_count. Above that
-- it is estimated from a sample of about 1,000 pages of the queue.
CREATE OR REPLACE FUNCTION outboxd.pool_gauges(known_pools text[], max_count integer DEFAULT 100000)
RETURNS TABLE (pool text, due bigint, suspended bigint, oldest_due_seconds float8, dead bigint, held bigint,
               open_breakers bigint, workers bigint, is_paused boolean)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
#variable_conflict use_variable
DECLARE
    share       float8 := least(1, 1000.0 * 8192 / greatest(pg_relation_size('outboxd.dispatch_queue'), 1));
    is_complete boolean;
BEGIN
    -- The two recursive queries list the pools that have rows, at one index lookup per pool.
    FOR pool IN
        WITH RECURSIVE queued (name) AS (
            SELECT '' COLLATE "C"
            UNION ALL
            SELECT (SELECT min(q.pool) FROM outboxd.dispatch_queue q WHERE q.status = 'queued' AND q.pool > name)
            FROM queued WHERE name IS NOT NULL
        ), stopped (state, name) AS (
            SELECT unnest('{dead,held}'::text[]) COLLATE "C", '' COLLATE "C"
            UNION ALL
            SELECT state, (SELECT min(q.pool) FROM outboxd.dispatch_queue q
                           WHERE q.status IN ('dead', 'held') AND q.status = state AND q.pool > name)
            FROM stopped WHERE name IS NOT NULL
        )
        SELECT name FROM queued WHERE name <> ''
        UNION SELECT name FROM stopped WHERE name <> ''
        UNION SELECT unnest(known_pools)
    LOOP
        SELECT * INTO due, suspended, oldest_due_seconds, is_complete
        FROM outboxd.count_due(pool, max_count, max_count, 20);
        dead := (SELECT count(*) FROM (
            SELECT FROM outboxd.dispatch_queue q WHERE q.status = 'dead' AND q.pool = pool LIMIT max_count) x);
        held := (SELECT count(*) FROM (
            SELECT FROM outboxd.dispatch_queue q WHERE q.status = 'held' AND q.pool = pool LIMIT max_count) x);
        is_paused := EXISTS (SELECT FROM outboxd.paused_pools p WHERE p.pool = pool);

        IF NOT is_complete OR max_count IN (due, suspended, dead, held) THEN
            WITH sample AS MATERIALIZED (
                SELECT CASE WHEN q.status <> 'queued' THEN q.status
                            WHEN is_paused OR q.destination IN (
                                SELECT d.destination FROM outboxd.destinations d
                                WHERE coalesce(d.paused_at, d.disabled_at) IS NOT NULL OR d.throttled_until > now()
                            ) THEN 'suspended'
                            ELSE 'due' END AS kind,
                       q.next_attempt_at, q.replayed_tenant IS NULL AS is_live
                FROM outboxd.dispatch_queue q TABLESAMPLE SYSTEM (100 * share)
                WHERE q.pool = pool AND (q.status <> 'queued' OR q.next_attempt_at <= now())
            )
            SELECT greatest(due, count(*) FILTER (WHERE kind = 'due' AND (due = max_count OR NOT is_complete)) / share),
                   greatest(suspended, count(*) FILTER (
                       WHERE kind = 'suspended' AND (suspended = max_count OR NOT is_complete)) / share),
                   greatest(dead, count(*) FILTER (WHERE kind = 'dead' AND dead = max_count) / share),
                   greatest(held, count(*) FILTER (WHERE kind = 'held' AND held = max_count) / share),
                   greatest(oldest_due_seconds, date_part('epoch',
                       now() - min(s.next_attempt_at) FILTER (WHERE kind = 'due' AND is_live)))
            INTO due, suspended, dead, held, oldest_due_seconds
            FROM sample s;
        END IF;

        open_breakers := (SELECT count(DISTINCT s.destination) FROM outboxd.destination_shares s
                          WHERE s.pool = pool AND s.health = 'breaker_open' AND s.expires_at > now());
        workers := (SELECT count(*) FROM outboxd.workers w WHERE w.alive_until > now() AND pool = ANY (w.pools));
        RETURN NEXT;
    END LOOP;
END $$;
