-- Listing destinations, of which there may be very many. Each list starts at from_name, and follows the order of bytes.
-- Text that ends in chr(1) is the very next in that order after the same text without it. claims.sql explains how the
-- plans are pinned.

-- The first max_names destinations that have a row in a pool that is queued for due_by or earlier, with the time of one
-- such row.
CREATE OR REPLACE FUNCTION outboxd.queued_destinations(
    in_pool text, from_name text, max_names bigint, due_by timestamptz)
RETURNS TABLE (destination text, next_attempt_at timestamptz)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET jit = off AS $$
BEGIN
    FOR n IN 1..max_names LOOP
        SELECT q.destination, q.next_attempt_at INTO destination, next_attempt_at FROM outboxd.dispatch_queue q
        WHERE q.status = 'queued' AND q.pool = in_pool AND q.destination >= from_name AND q.next_attempt_at <= due_by
        ORDER BY q.destination, q.tenant, q.next_attempt_at, q.id
        LIMIT 1;
        EXIT WHEN NOT FOUND;
        RETURN NEXT;
        from_name := destination || chr(1);
    END LOOP;
END $$;

-- The first max_names destinations that a definition, a switch or a live worker names.
CREATE OR REPLACE FUNCTION outboxd.defined_destinations(from_name text, max_names bigint) RETURNS SETOF text
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    -- NULL if from_name comes after every webhook.
    from_endpoint CONSTANT text := CASE
        WHEN starts_with(from_name, 'webhook:') THEN substr(from_name, length('webhook:') + 1)
        WHEN from_name COLLATE "C" < 'webhook:' THEN ''
    END;
BEGIN
    RETURN QUERY
    WITH RECURSIVE subscribed (name) AS (
        -- Very many subscriptions may share a destination, so this jumps from each destination to the next.
        SELECT min(s.destination) FROM outboxd.subscriptions s WHERE s.removed_at IS NULL AND s.destination >= from_name
        UNION ALL
        SELECT (SELECT min(s.destination) FROM outboxd.subscriptions s
                WHERE s.removed_at IS NULL AND s.destination > name)
        FROM subscribed WHERE name IS NOT NULL
    ), named (name) AS (
        (SELECT name FROM subscribed LIMIT max_names)
        UNION
        (SELECT d.destination FROM outboxd.destinations d WHERE d.destination >= from_name
         ORDER BY d.destination LIMIT max_names)
        UNION
        (SELECT 'webhook:' || e.name FROM outboxd.endpoints e WHERE e.name >= from_endpoint AND e.sealed IS NOT NULL
         ORDER BY e.name LIMIT max_names)
        UNION
        SELECT 'flow:' || f.flow FROM outboxd.flows f
        UNION
        SELECT served COLLATE "C" FROM outboxd.workers w, unnest(w.destinations) served
        WHERE w.alive_until > now() AND served NOT IN ('webhook:*', 'task:flow.publish')
    )
    SELECT name FROM named WHERE name >= from_name ORDER BY name LIMIT max_names;
END $$;

-- The first max_names destinations that have an unfinished row. One that was removed may be among them.
CREATE OR REPLACE FUNCTION outboxd.destinations_with_rows(from_name text, max_names bigint) RETURNS SETOF text
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE ordered (name) AS (
        SELECT min(q.destination) FROM outboxd.dispatch_queue q
        WHERE q.order_position IS NOT NULL AND q.destination >= from_name
        UNION ALL
        SELECT (SELECT min(q.destination) FROM outboxd.dispatch_queue q
                WHERE q.order_position IS NOT NULL AND q.destination > name)
        FROM ordered WHERE name IS NOT NULL
    ), named (name) AS (
        (SELECT name FROM ordered LIMIT max_names)
        UNION
        SELECT d.destination
        FROM unnest(outboxd.queued_pools()) pool, outboxd.queued_destinations(pool, from_name, max_names, 'infinity') d
        UNION
        SELECT u.destination FROM outboxd.count_unqueued() u
    )
    SELECT name FROM named WHERE name >= from_name ORDER BY name LIMIT max_names;
END $$;

-- The destinations that an operator may want to see, each with the reason: 'disabled', 'paused', 'breaker_open',
-- 'dead_or_held', 'in_flight', or 'due' if a row has been due since due_by. Within a reason, a higher `weight` matters
-- more. For each reason it returns at least the first max_names by name. One may be returned twice.
CREATE OR REPLACE FUNCTION outboxd.notable_destinations(from_name text, max_names bigint, due_by timestamptz)
RETURNS TABLE (destination text, reason text, weight float8)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
#variable_conflict use_column
DECLARE
    max_due CONSTANT integer := 10000;
BEGIN
    RETURN QUERY
    WITH by_time AS MATERIALIZED (
        SELECT pool, d.* FROM unnest(outboxd.queued_pools()) pool, outboxd.due_by_time(pool, max_due) d
    ), notable (destination, reason, weight) AS (
        SELECT d.destination, k.reason, 0::float8
        FROM (VALUES ('disabled', false), ('paused', true)) k (reason, is_enabled), LATERAL (
            SELECT x.destination FROM outboxd.destinations x
            WHERE (x.paused_at IS NOT NULL OR x.disabled_at IS NOT NULL) AND (x.disabled_at IS NULL) = k.is_enabled
              AND x.destination >= from_name
            ORDER BY x.destination LIMIT max_names
        ) d
        UNION ALL
        SELECT s.destination, 'breaker_open', 0 FROM outboxd.destination_shares s
        WHERE s.health = 'breaker_open' AND s.expires_at > now()
        UNION ALL
        SELECT u.destination, k.reason, k.n
        FROM outboxd.count_unqueued() u,
             LATERAL (VALUES ('dead_or_held', u.dead + u.held), ('in_flight', u.in_flight)) k (reason, n)
        WHERE k.n > 0
        UNION ALL
        SELECT destination, 'due', date_part('epoch', now() - oldest) FROM by_time WHERE oldest <= due_by
        UNION ALL
        -- Where a pool has too many due rows to read, one destination's must not hide another's.
        SELECT d.destination, 'due', date_part('epoch', now() - d.next_attempt_at)
        FROM (SELECT pool FROM by_time GROUP BY pool HAVING sum(due) = max_due) p,
             outboxd.queued_destinations(p.pool, from_name, max_names, due_by) d
    )
    SELECT * FROM notable WHERE destination >= from_name;
END $$;
