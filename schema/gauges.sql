-- Counts for metrics and autoscalers. Each has a limit, so its cost does not grow with the backlog or the history.
-- due.sql has the counting of due rows.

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
            OR EXISTS (SELECT FROM outboxd.wait_notes n
                       CROSS JOIN LATERAL (
                           SELECT FROM outboxd.flow_waits w WHERE w.digest = n.digest AND NOT w.is_matched LIMIT 1
                       ) w))::integer;
END $$;

-- The gauges of the given pools, and of every other pool that has rows. A count is exact up to max_count. Above that
-- it is estimated from a sample of about 1,000 pages of the queue.
CREATE OR REPLACE FUNCTION outboxd.pool_gauges(known_pools text[], max_count integer DEFAULT 100000)
RETURNS TABLE (pool text, due bigint, suspended bigint, oldest_due_seconds float8, dead bigint, held bigint,
               open_breakers bigint, workers bigint, is_paused boolean)
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET enable_bitmapscan = off SET jit = off AS $$
#variable_conflict use_variable
DECLARE
    share       float8 := least(1, 1000.0 * 8192 / greatest(pg_relation_size('outboxd.dispatch_queue'), 1));
    is_complete boolean;
BEGIN
    -- The recursive query lists the pools that have dead or held rows, at one index lookup per pool.
    FOR pool IN
        WITH RECURSIVE stopped (state, name) AS (
            SELECT unnest('{dead,held}'::text[]) COLLATE "C", '' COLLATE "C"
            UNION ALL
            SELECT state, (SELECT min(q.pool) FROM outboxd.dispatch_queue q
                           WHERE q.status IN ('dead', 'held') AND q.status = state AND q.pool > name)
            FROM stopped WHERE name IS NOT NULL
        )
        SELECT name FROM stopped WHERE name <> ''
        UNION SELECT unnest(outboxd.queued_pools() || known_pools)
    LOOP
        SELECT * INTO due, suspended, oldest_due_seconds, is_complete
        FROM outboxd.count_due(pool, max_count, max_count, 20);
        dead := (SELECT count(*) FROM (
            SELECT FROM outboxd.dispatch_queue q WHERE q.status = 'dead' AND q.pool = pool LIMIT max_count) x);
        held := (SELECT count(*) FROM (
            SELECT FROM outboxd.dispatch_queue q WHERE q.status = 'held' AND q.pool = pool LIMIT max_count) x);
        is_paused := EXISTS (SELECT FROM outboxd.paused_pools p WHERE p.pool = pool);

        IF NOT is_complete OR max_count IN (due, suspended, dead, held) THEN
            WITH drawn AS MATERIALIZED (
                SELECT q.status, q.destination, q.next_attempt_at, q.replayed_tenant IS NULL AS is_live
                FROM outboxd.dispatch_queue q TABLESAMPLE SYSTEM (100 * share)
                WHERE q.pool = pool AND (q.status <> 'queued' OR q.next_attempt_at <= now())
            ), sample AS MATERIALIZED (
                SELECT CASE WHEN r.status <> 'queued' THEN r.status
                            WHEN is_paused OR r.destination IN (
                                SELECT s.destination
                                FROM outboxd.suspended_among(ARRAY(SELECT x.destination FROM drawn x GROUP BY 1)) s
                            ) THEN 'suspended'
                            ELSE 'due' END AS kind,
                       r.next_attempt_at, r.is_live
                FROM drawn r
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
