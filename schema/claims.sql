-- Claiming work. A lane is the queued rows of one pool, destination and tenant.
--
-- The statements that workers run all day are functions, so that each can switch off the plans that it must not get.
-- The queue swings between no rows and millions faster than PostgreSQL analyzes it, so its statistics are often wrong.
--
-- Two idioms in these files also steer the planner:
--
-- * `id BETWEEN x AND x` is a lookup by key. With `=`, the planner may instead start by reading the whole index, if
--   it believes that the table is empty.
-- * `OFFSET 0` keeps a subquery from being merged into the outer query, so it runs as written.

-- The one suspect row that this worker may claim now, or NULL.
--
-- A row that crashes its worker also expires the leases of all the other rows that the worker holds. A row whose lease
-- has expired twice, and which is on its last attempt, is a suspect: one more expiry makes it dead. Each worker holds
-- at most one suspect at a time, so that the guilty row takes no innocent suspect with it.
CREATE OR REPLACE FUNCTION outboxd.next_suspect(in_pool text, worker text, destinations text[], tenants text[])
RETURNS bigint
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    -- Each of a worker's pools claims on its own connection. The lock keeps two of them from each taking a suspect.
    IF NOT pg_try_advisory_xact_lock(hashtext('outboxd suspects'), hashtext(worker)) THEN
        RETURN NULL;
    END IF;
    RETURN (
        SELECT min(s.id) FILTER (
            WHERE s.status = 'queued' AND s.attempts + 1 >= s.max_attempts AND s.next_attempt_at <= now()
              AND s.pool = in_pool AND (s.destination, s.tenant) IN (SELECT * FROM unnest(destinations, tenants)))
        FROM (SELECT * FROM outboxd.dispatch_queue q
              WHERE q.expired_leases >= 2 AND q.status IN ('queued', 'processing') OFFSET 0) s
        HAVING bool_or(s.locked_by = worker AND s.attempts >= s.max_attempts) IS NOT TRUE);
END $$;

-- Leases due rows, and returns them with their events. It stops after the row that brings the total to max_bytes.
--
-- The arrays describe the lanes. From lane i it takes up to counts[i] rows, starting at the position (from_times[i],
-- from_ids[i]), and passes over rows larger than max_sizes[i] unless that is NULL.
--
-- Besides the leased rows, the result has up to one remark on each lane. Such a row has only the first five columns.
--
--   stopped  The pool or the destination is paused or disabled, so the lane gives nothing.
--   break    The destination has asked for a break, which lasts break_seconds more. The lane gives nothing.
--   left     This is the first due row that is still queued. The claim may have passed over it because it is large or
--            a suspect, or because it is locked by a transaction that will not lease it after all.
--
-- A leased row has the remark `unreadable`, and no target or event, if some text of it cannot be converted to UTF-8.
--
-- A worker never sends by a definition that is out of date. For an endpoint that was made at run time, seals[i] is the
-- sealed definition that the worker has, or empty if it knows the endpoint as removed. is_endpoint_changed and
-- rule_digest then tell it what to read again before it starts on a row.
CREATE OR REPLACE FUNCTION outboxd.claim_lanes(
    in_pool text, worker text, token bigint, lease_seconds float8, program_version bigint, max_bytes bigint,
    destinations text[], tenants text[], from_times timestamptz[], from_ids bigint[], counts integer[],
    max_sizes integer[], seals bytea[]
) RETURNS TABLE (
    lane integer, remark text, break_seconds float8,
    id bigint, next_attempt_at timestamptz, size_bytes integer, attempts integer, max_attempts integer,
    is_suspect boolean, subscription_id bigint, rule_digest bigint, is_endpoint_changed boolean, is_ordered boolean,
    due_seconds float8, dispatch_uid uuid, target text, progress text, run_id bigint, step text, input text,
    event_id bigint, uid uuid, event_type text, event_version integer, aggregate_type text, aggregate_id text,
    aggregate_seq bigint, tenant_id text, tier text, direction text, pool text, actor_type text, actor_id text,
    actor_name text, actor_metadata text, source text, request_id text, idempotency_key text, correlation_id text,
    causation_id bigint, traceparent text, payload text, metadata text, occurred_at timestamptz,
    recorded_at timestamptz
)
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET enable_hashjoin = off SET enable_mergejoin = off SET enable_memoize = off SET jit = off AS $$
DECLARE
    oldest_version bigint := (SELECT c.oldest_version FROM outboxd.compatibility c);
BEGIN
    IF program_version < oldest_version THEN
        RAISE 'the schema is for programs of version % or later, and this one has %; upgrade outboxd',
            oldest_version, program_version;
    END IF;

    IF NOT outboxd.is_utf8() THEN
        tenants := ARRAY(SELECT outboxd.unescape_name(t) FROM unnest(tenants) t);
    END IF;

    FOR lane, remark, break_seconds IN
        SELECT * FROM (
            SELECT l.n - 1,
                   CASE WHEN coalesce(d.disabled_at, d.paused_at) IS NOT NULL
                             OR EXISTS (SELECT FROM outboxd.paused_pools p WHERE p.pool = in_pool) THEN 'stopped'
                        WHEN d.throttled_until > now() THEN 'break'
                   END AS reason,
                   date_part('epoch', d.throttled_until - now())
            FROM unnest(destinations) WITH ORDINALITY l (destination, n)
            LEFT JOIN LATERAL (
                SELECT x.disabled_at, x.paused_at, x.throttled_until FROM outboxd.destinations x
                WHERE x.destination = l.destination OFFSET 0
            ) d ON true
            OFFSET 0
        ) checked
        WHERE checked.reason IS NOT NULL
    LOOP
        counts[lane + 1] := 0;
        RETURN NEXT;
    END LOOP;

    RETURN QUERY
    WITH picked AS MATERIALIZED (
        SELECT l.n, l.is_changed, due.ctid AS address,
               sum(due.size_bytes) OVER (ROWS UNBOUNDED PRECEDING) - due.size_bytes AS bytes_before
        FROM (
            SELECT a.*, a.seal IS NOT NULL AND a.seal <> coalesce(
                       (SELECT e.sealed FROM outboxd.endpoints e WHERE e.name = substr(a.destination, 9)), ''
                   ) AS is_changed
            FROM unnest(destinations, tenants, from_times, from_ids, counts, max_sizes, seals)
                 WITH ORDINALITY a (destination, tenant, from_time, from_id, count, max_size, seal, n)
            OFFSET 0
        ) l
        CROSS JOIN LATERAL (
            SELECT q.ctid, q.size_bytes FROM outboxd.dispatch_queue q
            WHERE q.status = 'queued' AND q.pool = in_pool AND q.destination = l.destination AND q.tenant = l.tenant
              AND (q.next_attempt_at, q.id) >= (l.from_time, l.from_id) AND q.next_attempt_at <= now()
              AND (q.expired_leases < 2 OR q.attempts + 1 < q.max_attempts
                   OR q.id = (SELECT outboxd.next_suspect(in_pool, worker, destinations, tenants)))
            ORDER BY q.next_attempt_at, q.id
            LIMIT l.count
            FOR UPDATE SKIP LOCKED
        ) due
        WHERE l.max_size IS NULL OR due.size_bytes <= l.max_size
    ), leased AS (
        UPDATE outboxd.dispatch_queue q
        SET status = 'processing', attempts = q.attempts + 1, locked_by = worker, locked_at = now(),
            lease_token = token, lease_until = now() + lease_seconds * interval '1 second'
        FROM picked p
        WHERE q.ctid = p.address AND p.bytes_before < max_bytes
        RETURNING p.n, p.is_changed, q.id, q.next_attempt_at, q.size_bytes, q.attempts, q.max_attempts,
                  q.expired_leases, q.subscription_id, q.uid, q.target, q.progress, q.event_id, q.order_position,
                  q.created_at, q.run_id, q.step, q.input
    )
    SELECT (q.n - 1)::integer, CASE WHEN NOT outboxd.is_utf8() AND e.event_id IS NULL THEN 'unreadable' END,
           NULL::float8,
           q.id, q.next_attempt_at, q.size_bytes, q.attempts, q.max_attempts,
           q.expired_leases >= 2 AND q.attempts >= q.max_attempts, q.subscription_id,
           -- The subquery runs once for the whole claim, and gives the digests by subscription.
           ((SELECT jsonb_object_agg(s.id, outboxd.rule_digest(s)) FROM outboxd.subscriptions s
             WHERE s.id = ANY (ARRAY(SELECT x.subscription_id FROM leased x))) ->> q.subscription_id::text)::bigint,
           q.is_changed, q.order_position IS NOT NULL,
           date_part('epoch', now() - greatest(q.next_attempt_at, q.created_at)),
           q.uid, CASE WHEN outboxd.is_utf8() OR e.event_id IS NOT NULL THEN q.target::text END, q.progress::text,
           q.run_id, q.step, q.input,
           e.event_id, e.uid, e.event_type, e.event_version, e.aggregate_type, e.aggregate_id,
           e.aggregate_seq, e.tenant_id, e.tier, e.direction, e.pool, e.actor_type, e.actor_id,
           e.actor_name, e.actor_metadata::text, e.source, e.request_id, e.idempotency_key, e.correlation_id,
           e.causation_id, e.traceparent, e.payload::text, e.metadata::text, e.occurred_at, e.recorded_at
    FROM leased q
    LEFT JOIN LATERAL (
        SELECT * FROM outboxd.events x
        WHERE x.event_id = q.event_id AND (outboxd.is_utf8() OR outboxd.converts(x::text || q.target::text))
        OFFSET 0
    ) e ON true;

    remark := 'left';
    FOR lane, id, next_attempt_at IN
        SELECT l.n - 1, first.id, first.next_attempt_at
        FROM unnest(destinations, tenants, from_times, from_ids, counts)
             WITH ORDINALITY l (destination, tenant, from_time, from_id, count, n)
        CROSS JOIN LATERAL (
            SELECT q.id, q.next_attempt_at FROM outboxd.dispatch_queue q
            WHERE q.status = 'queued' AND q.pool = in_pool AND q.destination = l.destination AND q.tenant = l.tenant
              AND (q.next_attempt_at, q.id) >= (l.from_time, l.from_id) AND q.next_attempt_at <= now()
            ORDER BY q.next_attempt_at, q.id
            LIMIT 1
        ) first
        WHERE l.count > 0
    LOOP
        RETURN NEXT;
    END LOOP;
END $$;

-- For each lane, the newest of its last hundred due rows that has not failed yet. A lane that has none gives no row.
CREATE OR REPLACE FUNCTION outboxd.newest_untried(in_pool text, destinations text[], tenants text[])
RETURNS TABLE (lane integer, next_attempt_at timestamptz, id bigint)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET jit = off AS $$
BEGIN
    RETURN QUERY
    SELECT (l.n - 1)::integer, untried.next_attempt_at, untried.id
    FROM unnest(destinations, tenants) WITH ORDINALITY l (destination, tenant, n)
    CROSS JOIN LATERAL (
        SELECT * FROM (
            SELECT q.next_attempt_at, q.id, q.last_error FROM outboxd.dispatch_queue q
            WHERE q.status = 'queued' AND q.pool = in_pool AND q.destination = l.destination AND q.tenant = l.tenant
              AND q.next_attempt_at <= now()
            ORDER BY q.next_attempt_at DESC, q.id DESC
            LIMIT 100
        ) newest
        WHERE newest.last_error IS NULL
        LIMIT 1
    ) untried;
END $$;
