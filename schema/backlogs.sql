-- The backlogs of pools and destinations, for `status`, `doctor` and the console. claims.sql explains how the plans are
-- pinned.
--
-- Exact counts of everything take a pass over the whole queue, which is done only if the queue is small or a user asks
-- for it. Otherwise rows are counted through the indexes up to a limit, and past it they are estimated from a sample.
-- The column `estimated` names those counts. Rows that are in flight, dead or held are always counted in full.

-- Whether the queue is cheap to count in full: it has few rows, or a moderate number of them in few lanes.
CREATE OR REPLACE FUNCTION outboxd.is_queue_small() RETURNS boolean
LANGUAGE plpgsql STABLE SET jit = off AS $$
DECLARE
    few_rows  CONSTANT integer := 10000;
    few_lanes CONSTANT integer := 5000;
    max_bytes CONSTANT bigint := 128 * 1024 * 1024;
BEGIN
    IF NOT EXISTS (SELECT FROM outboxd.dispatch_queue OFFSET few_rows) THEN
        RETURN true;
    ELSIF pg_relation_size('outboxd.dispatch_queue') > max_bytes THEN
        RETURN false;
    END IF;
    -- This is DISTINCT, except that it can stop early. DISTINCT reads all its input before it returns a row.
    RETURN NOT EXISTS (
        WITH RECURSIVE lane AS (
            SELECT pool, destination, tenant FROM outboxd.dispatch_queue
            UNION
            SELECT * FROM lane WHERE false
        )
        SELECT FROM lane OFFSET few_lanes);
END $$;

-- The queued and blocked rows on about 500 pages of the queue. Each stands for `weight` rows of the whole.
CREATE OR REPLACE FUNCTION outboxd.sample_queue()
RETURNS TABLE (pool text, destination text, kind text, next_attempt_at timestamptz, weight float8)
LANGUAGE plpgsql STABLE SET jit = off AS $$
DECLARE
    share CONSTANT float8 := least(1, 500.0 * 8192 / greatest(pg_relation_size('outboxd.dispatch_queue'), 1));
BEGIN
    -- With a fixed seed, the estimates do not jump about while the queue stands still.
    RETURN QUERY
    SELECT q.pool, q.destination,
           CASE WHEN q.status = 'blocked' THEN 'blocked'
                WHEN q.next_attempt_at <= now() THEN 'due'
                ELSE 'scheduled' END,
           q.next_attempt_at, 1 / share
    FROM outboxd.dispatch_queue q TABLESAMPLE SYSTEM (100 * share) REPEATABLE (0)
    WHERE q.status IN ('queued', 'blocked');
END $$;

-- The rows that are in flight, dead or held, added up by pool and destination.
CREATE OR REPLACE FUNCTION outboxd.count_unqueued()
RETURNS TABLE (pool text, destination text, in_flight bigint, dead bigint, held bigint, stuck_keys bigint,
               first_stuck_id bigint)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN QUERY
    SELECT r.pool, r.destination, count(*) FILTER (WHERE r.status = 'processing'),
           count(*) FILTER (WHERE r.status = 'dead'), count(*) FILTER (WHERE r.status = 'held'),
           count(r.stuck_id), min(r.stuck_id)
    FROM (
        SELECT q.pool, q.destination, q.status, NULL::bigint AS stuck_id
        FROM outboxd.dispatch_queue q WHERE q.status = 'processing'
        UNION ALL
        SELECT q.pool, q.destination, q.status, CASE WHEN q.order_position = 0 THEN q.id END
        FROM outboxd.dispatch_queue q WHERE q.status IN ('dead', 'held')
    ) r
    GROUP BY r.pool, r.destination;
END $$;

-- The totals of each pool that has rows, in a queue of any size.
CREATE OR REPLACE FUNCTION outboxd.estimate_pools()
RETURNS TABLE (pool text, due bigint, scheduled bigint, blocked bigint, in_flight bigint, dead bigint, held bigint,
               oldest_due_seconds float8, estimated text[])
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET jit = off AS $$
#variable_conflict use_column
DECLARE
    max_due     CONSTANT integer := 100000;
    max_waiting CONSTANT integer := 10000;
BEGIN
    RETURN QUERY
    WITH ordered AS MATERIALIZED (
        SELECT q.pool, q.status FROM outboxd.dispatch_queue q WHERE q.order_position IS NOT NULL
        ORDER BY q.destination, q.ordering_key, q.order_position LIMIT max_waiting
    ), counted (pool, kind, n, oldest, is_cut) AS MATERIALIZED (
        SELECT p.pool, 'due', d.n, d.oldest, d.n = max_due
        FROM unnest(outboxd.queued_pools()) p (pool),
             LATERAL (SELECT sum(due)::bigint, min(oldest) FROM outboxd.due_by_time(p.pool, max_due)) d (n, oldest)
        UNION ALL
        SELECT p.pool, 'scheduled', s.n, NULL, s.n = max_waiting
        FROM unnest(outboxd.queued_pools()) p (pool), LATERAL (
            SELECT count(*) FROM (
                SELECT FROM outboxd.dispatch_queue q
                WHERE q.status = 'queued' AND q.pool = p.pool
                  AND q.next_attempt_at > q.created_at AND q.next_attempt_at > now()
                ORDER BY q.next_attempt_at, q.id LIMIT max_waiting
            ) x
        ) s (n)
        UNION ALL
        SELECT pool, 'blocked', count(*), NULL, false FROM ordered WHERE status = 'blocked' GROUP BY pool
    ), sampled (pool, kind, n, oldest, is_cut) AS (
        -- No index has the blocked rows by pool, so if there are too many to count, any pool may have more of them.
        SELECT pool, kind, sum(weight)::bigint, min(next_attempt_at) FILTER (WHERE kind = 'due'), true
        FROM outboxd.sample_queue()
        WHERE (pool, kind) IN (SELECT pool, kind FROM counted WHERE is_cut)
           OR kind = 'blocked' AND (SELECT count(*) FROM ordered) = max_waiting
        GROUP BY pool, kind
    ), parts (pool, kind, n, oldest, is_cut) AS (
        SELECT * FROM counted
        UNION ALL
        SELECT * FROM sampled
        UNION ALL
        SELECT u.pool, k.kind, sum(k.n)::bigint, NULL, false
        FROM outboxd.count_unqueued() u,
             LATERAL (VALUES ('in_flight', u.in_flight), ('dead', u.dead), ('held', u.held)) k (kind, n)
        GROUP BY u.pool, k.kind
    )
    SELECT pool, coalesce(max(n) FILTER (WHERE kind = 'due'), 0), coalesce(max(n) FILTER (WHERE kind = 'scheduled'), 0),
           coalesce(max(n) FILTER (WHERE kind = 'blocked'), 0), coalesce(max(n) FILTER (WHERE kind = 'in_flight'), 0),
           coalesce(max(n) FILTER (WHERE kind = 'dead'), 0), coalesce(max(n) FILTER (WHERE kind = 'held'), 0),
           date_part('epoch', now() - min(oldest)),
           coalesce(array_agg(DISTINCT kind) FILTER (WHERE is_cut AND kind <> 'blocked'), '{}')
               || CASE WHEN (SELECT count(*) FROM ordered) = max_waiting THEN '{blocked}'::text[] END
    FROM parts
    GROUP BY pool;
END $$;

-- The queued and blocked rows of the named destinations, by pool. It reads up to max_rows of each kind for each, or all
-- if that is NULL. `due` is 0 only if no row is due.
CREATE OR REPLACE FUNCTION outboxd.count_waiting(names text[], max_rows bigint)
RETURNS TABLE (pool text, destination text, due bigint, scheduled bigint, blocked bigint, oldest timestamptz,
               estimated text[])
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET jit = off AS $$
#variable_conflict use_column
DECLARE
    max_due CONSTANT integer := 10000;
BEGIN
    RETURN QUERY
    WITH queued AS MATERIALIZED (
        SELECT p.pool, d.destination, c.*, (c.due + c.scheduled = max_rows) IS TRUE AS is_cut
        FROM unnest(outboxd.queued_pools()) p (pool), unnest(names) d (destination), LATERAL (
            SELECT count(*) FILTER (WHERE at <= now()) AS due, count(*) FILTER (WHERE at > now()) AS scheduled,
                   min(at) FILTER (WHERE at <= now()) AS oldest
            FROM (SELECT q.next_attempt_at FROM outboxd.dispatch_queue q
                  WHERE q.status = 'queued' AND q.pool = p.pool AND q.destination = d.destination COLLATE "C"
                  ORDER BY q.tenant, q.next_attempt_at, q.id LIMIT max_rows) x (at)
        ) c
        WHERE c.due + c.scheduled > 0
    ), by_time AS MATERIALIZED (
        -- A destination's first rows may all be for later, and hide those that are due.
        SELECT p.pool, d.*
        FROM (SELECT DISTINCT pool FROM queued WHERE is_cut) p, outboxd.due_by_time(p.pool, max_due) d
    ), crowded AS MATERIALIZED (
        -- The destinations for which that did not settle it, because their pool has too many due rows.
        SELECT pool, destination FROM queued
        WHERE is_cut AND pool IN (SELECT pool FROM by_time GROUP BY pool HAVING sum(due) = max_due)
    ), counted (pool, destination, kind, n, oldest, is_cut) AS MATERIALIZED (
        SELECT pool, destination, 'due', due, oldest, false FROM queued
        UNION ALL
        SELECT pool, destination, 'scheduled', scheduled, NULL, is_cut FROM queued
        UNION ALL
        SELECT pool, destination, 'due', due, oldest, false FROM by_time
        WHERE (pool, destination) IN (SELECT pool, destination FROM queued WHERE is_cut)
        UNION ALL
        SELECT c.pool, c.destination, 'due', d.n, d.oldest, d.n = max_rows
        FROM crowded c, LATERAL (
            SELECT count(*), min(at)
            FROM (SELECT q.next_attempt_at FROM outboxd.dispatch_queue q
                  WHERE q.status = 'queued' AND q.pool = c.pool AND q.destination = c.destination COLLATE "C"
                    AND q.next_attempt_at <= now()
                  ORDER BY q.tenant, q.next_attempt_at, q.id LIMIT max_rows) x (at)
        ) d (n, oldest)
        UNION ALL
        SELECT b.pool, d.destination, 'blocked', b.n, NULL, b.is_cut
        FROM unnest(names) d (destination), LATERAL (
            SELECT pool, count(*) FILTER (WHERE status = 'blocked'), (sum(count(*)) OVER () = max_rows) IS TRUE
            FROM (SELECT q.pool, q.status FROM outboxd.dispatch_queue q
                  WHERE q.destination = d.destination COLLATE "C" AND q.order_position IS NOT NULL
                  ORDER BY q.ordering_key, q.order_position LIMIT max_rows) x
            GROUP BY pool
        ) b (pool, n, is_cut)
    ), parts AS (
        SELECT * FROM counted
        UNION ALL
        SELECT pool, destination, kind, sum(weight)::bigint, min(next_attempt_at) FILTER (WHERE kind = 'due'), true
        FROM outboxd.sample_queue()
        WHERE EXISTS (SELECT FROM counted WHERE is_cut)
          AND ((pool, destination, kind) IN (SELECT pool, destination, kind FROM counted WHERE is_cut)
               OR (destination, kind) IN (SELECT destination, kind FROM counted WHERE is_cut AND kind = 'blocked'))
        GROUP BY pool, destination, kind
    )
    SELECT pool, destination, coalesce(max(n) FILTER (WHERE kind = 'due'), 0),
           coalesce(max(n) FILTER (WHERE kind = 'scheduled'), 0), coalesce(max(n) FILTER (WHERE kind = 'blocked'), 0),
           min(oldest), array_agg(DISTINCT kind) FILTER (WHERE is_cut)
    FROM parts
    GROUP BY pool, destination;
END $$;

-- The unfinished rows of the named destinations, by pool. max_rows is as for count_waiting. If `names` is NULL, it
-- reads the whole queue, and counts every destination exactly.
CREATE OR REPLACE FUNCTION outboxd.count_backlogs(names text[], max_rows bigint)
RETURNS TABLE (pool text, destination text, due bigint, scheduled bigint, blocked bigint, in_flight bigint, dead bigint,
               held bigint, stuck_keys bigint, first_stuck_id bigint, oldest timestamptz, estimated text[])
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan SET enable_nestloop = off SET jit = off AS $$
#variable_conflict use_column
BEGIN
    IF names IS NULL THEN
        RETURN QUERY
        SELECT pool, destination,
               count(*) FILTER (WHERE status = 'queued' AND next_attempt_at <= now()),
               count(*) FILTER (WHERE status = 'queued' AND next_attempt_at > now()),
               count(*) FILTER (WHERE status = 'blocked'), count(*) FILTER (WHERE status = 'processing'),
               count(*) FILTER (WHERE status = 'dead'), count(*) FILTER (WHERE status = 'held'),
               count(*) FILTER (WHERE status IN ('dead', 'held') AND order_position = 0),
               min(id) FILTER (WHERE status IN ('dead', 'held') AND order_position = 0),
               min(next_attempt_at) FILTER (WHERE status = 'queued' AND next_attempt_at <= now()), NULL::text[]
        FROM outboxd.dispatch_queue
        GROUP BY pool, destination;
    ELSE
        RETURN QUERY
        SELECT pool, destination, coalesce(due, 0), coalesce(scheduled, 0), coalesce(blocked, 0),
               coalesce(in_flight, 0), coalesce(dead, 0), coalesce(held, 0), coalesce(stuck_keys, 0), first_stuck_id,
               oldest, estimated
        FROM outboxd.count_waiting(names, max_rows) w
        FULL JOIN (SELECT * FROM outboxd.count_unqueued() WHERE destination IN (SELECT unnest(names))) u
            USING (pool, destination);
    END IF;
END $$;

-- What count_backlogs gives, with all that bears on each backlog's state. A destination that is paused or disabled is
-- listed even if it has no rows, and then has no pool.
CREATE OR REPLACE FUNCTION outboxd.list_backlogs(names text[], max_rows bigint)
RETURNS TABLE (pool text, destination text, due bigint, scheduled bigint, blocked bigint, in_flight bigint, dead bigint,
               held bigint, stuck_keys bigint, first_stuck_id bigint, oldest_due_seconds float8, estimated text[],
               first_stuck_key text, disabled_reason text, throttled_seconds float8, state text)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_memoize = off SET jit = off AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    WITH backlog AS MATERIALIZED (
        SELECT * FROM outboxd.count_backlogs(names, max_rows)
    ), stopped AS (
        SELECT destination FROM outboxd.destinations
        WHERE names IS NULL AND (paused_at IS NOT NULL OR disabled_at IS NOT NULL)
        UNION ALL
        SELECT destination FROM outboxd.destinations
        WHERE destination = ANY (names) AND coalesce(paused_at, disabled_at) IS NOT NULL
    ), listed AS (
        SELECT * FROM backlog
        UNION ALL
        SELECT NULL, destination, 0, 0, 0, 0, 0, 0, 0, NULL, NULL, NULL FROM stopped
        WHERE destination NOT IN (SELECT destination FROM backlog)
    ), live AS MATERIALIZED (
        SELECT unnest(pools) AS pool, destinations FROM outboxd.workers WHERE alive_until > now()
    )
    SELECT b.pool, outboxd.readable(b.destination), b.due, b.scheduled, b.blocked, b.in_flight, b.dead, b.held,
           b.stuck_keys, b.first_stuck_id, date_part('epoch', now() - b.oldest), coalesce(b.estimated, '{}'),
           (SELECT outboxd.readable(q.ordering_key) FROM outboxd.dispatch_queue q
            WHERE q.id BETWEEN b.first_stuck_id AND b.first_stuck_id),
           d.disabled_reason, nullif(greatest(date_part('epoch', d.throttled_until - now()), 0), 0),
           CASE
               WHEN d.disabled_at IS NOT NULL THEN 'disabled'
               WHEN d.paused_at IS NOT NULL THEN 'paused'
               WHEN b.pool IN (SELECT pool FROM outboxd.paused_pools) THEN 'pool_paused'
               WHEN b.due + b.scheduled + b.blocked > 0 AND b.pool NOT IN (SELECT pool FROM live) THEN 'no_worker'
               WHEN b.due + b.scheduled + b.blocked > 0 AND NOT (
                   (b.pool, b.destination) IN (SELECT pool, unnest(destinations) FROM live)
                   OR b.destination IN (SELECT 'flow:' || flow FROM outboxd.flows)
                   -- A worker that has the key to sealed endpoints serves all of them, and lists 'webhook:*' to say so.
                   OR starts_with(b.destination, 'webhook:')
                      AND b.pool IN (SELECT pool FROM live WHERE 'webhook:*' = ANY (destinations))
                      AND (SELECT e.sealed IS NOT NULL FROM outboxd.endpoints e
                           WHERE e.name = substr(b.destination, length('webhook:') + 1) COLLATE "C") IS TRUE
               ) THEN 'unknown'
               WHEN (b.pool, b.destination) IN (
                   SELECT s.pool, s.destination FROM outboxd.list_stalls() s WHERE s.kind = 'stalled'
               ) THEN 'stalled'
               WHEN d.throttled_until > now() THEN 'throttled'
               WHEN h.health = 'breaker_open' THEN 'breaker_open'
               WHEN b.due + b.blocked > 0 AND (SELECT r.booked_until > now() FROM outboxd.rate_bookings r
                                               WHERE r.destination = b.destination COLLATE "C") THEN 'throttled'
               ELSE coalesce(h.health, 'ok')
           END
    FROM listed b
    LEFT JOIN LATERAL (SELECT * FROM outboxd.destinations x WHERE x.destination = b.destination COLLATE "C" OFFSET 0) d
        ON true
    CROSS JOIN LATERAL (
        SELECT min(s.health) AS health FROM outboxd.destination_shares s
        WHERE s.destination = b.destination COLLATE "C" AND s.pool = b.pool COLLATE "default" AND s.expires_at > now()
    ) h;
END $$;
