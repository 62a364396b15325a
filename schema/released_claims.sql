-- How the workers of schema 19 find and claim work. They still call these two functions, which today's workers do not.
-- See claims.sql for the planner's settings.

-- The first queued row of each lane of a pool, a page of lanes at a time. It costs one index lookup per lane.
CREATE OR REPLACE FUNCTION outboxd.survey(in_pool text, after_destination text, after_tenant text, max_lanes integer)
RETURNS TABLE (destination text, tenant text, next_attempt_at timestamptz, id bigint,
               due_in_seconds float8, is_stopped boolean, is_throttled boolean, revision bigint)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET jit = off AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE lane (destination, tenant, next_attempt_at, id) AS (
        SELECT after_destination COLLATE "C", after_tenant COLLATE "C", NULL::timestamptz, NULL::bigint
        UNION ALL
        SELECT head.* FROM lane, LATERAL (
            SELECT q.destination, q.tenant, q.next_attempt_at, q.id FROM outboxd.dispatch_queue q
            WHERE q.status = 'queued' AND q.pool = in_pool
              AND (q.destination, q.tenant) > (lane.destination, lane.tenant)
            ORDER BY q.destination, q.tenant, q.next_attempt_at, q.id
            LIMIT 1
        ) head
    )
    SELECT l.*, date_part('epoch', greatest(l.next_attempt_at, d.throttled_until) - now()),
           coalesce(d.disabled_at, d.paused_at, (SELECT p.paused_at FROM outboxd.paused_pools p WHERE p.pool = in_pool))
               IS NOT NULL,
           (d.throttled_until > now()) IS TRUE,
           (SELECT s.revision FROM outboxd.settings s WHERE s.only_row)
    FROM lane l
    LEFT JOIN LATERAL (SELECT * FROM outboxd.destinations x WHERE x.destination = l.destination OFFSET 0) d ON true
    WHERE l.id IS NOT NULL
    LIMIT max_lanes;
END $$;

-- Leases due rows, and returns them with their events. The five arrays describe the lanes: from lane i it takes up to
-- counts[i] rows, starting at the position (from_times[i], from_ids[i]).
--
-- It stops after the row that brings the total to max_bytes, and skips rows larger than max_row_bytes. It takes nothing
-- that is paused, disabled or throttled. It takes nothing at all unless known_revision is the current revision of the
-- definitions, so a worker never sends by subscriptions that are out of date.
CREATE OR REPLACE FUNCTION outboxd.claim(
    in_pool text, worker text, token bigint, lease_seconds float8, known_revision bigint, max_bytes bigint,
    max_row_bytes integer,
    destinations text[], tenants text[], from_times timestamptz[], from_ids bigint[], counts integer[]
) RETURNS TABLE (
    lane integer, id bigint, next_attempt_at timestamptz, size_bytes integer, attempts integer, max_attempts integer,
    subscription_id bigint, is_ordered boolean, due_seconds float8, dispatch_uid uuid, target text, progress text,
    run_id bigint, step text, input text,
    event_id bigint, uid uuid, event_type text, event_version integer, aggregate_type text, aggregate_id text,
    aggregate_seq bigint, tenant_id text, tier text, direction text, pool text, actor_type text, actor_id text,
    actor_name text, actor_metadata text, source text, request_id text, idempotency_key text, correlation_id text,
    causation_id bigint, traceparent text, payload text, metadata text, occurred_at timestamptz,
    recorded_at timestamptz
)
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_sort = off SET enable_hashjoin = off SET enable_mergejoin = off SET enable_memoize = off SET jit = off AS $$
BEGIN
    RETURN QUERY
    WITH picked AS MATERIALIZED (
        SELECT l.n, due.ctid AS address,
               sum(due.size_bytes) OVER (ROWS UNBOUNDED PRECEDING) - due.size_bytes AS bytes_before
        FROM unnest(destinations, tenants, from_times, from_ids, counts)
             WITH ORDINALITY l (destination, tenant, from_time, from_id, count, n)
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
        WHERE known_revision = (SELECT s.revision FROM outboxd.settings s WHERE s.only_row)
          AND due.size_bytes <= max_row_bytes
          AND NOT EXISTS (SELECT FROM outboxd.paused_pools p WHERE p.pool = in_pool)
          AND (SELECT coalesce(d.disabled_at, d.paused_at) IS NOT NULL OR d.throttled_until > now()
               FROM outboxd.destinations d WHERE d.destination = l.destination) IS NOT TRUE
    ), leased AS (
        UPDATE outboxd.dispatch_queue q
        SET status = 'processing', attempts = q.attempts + 1, locked_by = worker, locked_at = now(),
            lease_token = token, lease_until = now() + lease_seconds * interval '1 second'
        FROM picked p
        WHERE q.ctid = p.address AND p.bytes_before < max_bytes
        RETURNING p.n, q.id, q.next_attempt_at, q.size_bytes, q.attempts, q.max_attempts, q.subscription_id, q.uid,
                  q.target, q.progress, q.event_id, q.order_position, q.created_at, q.run_id, q.step, q.input
    )
    SELECT (q.n - 1)::integer, q.id, q.next_attempt_at, q.size_bytes, q.attempts, q.max_attempts,
           q.subscription_id, q.order_position IS NOT NULL,
           date_part('epoch', now() - greatest(q.next_attempt_at, q.created_at)),
           q.uid, q.target::text, q.progress::text, q.run_id, q.step, q.input,
           e.event_id, e.uid, e.event_type, e.event_version, e.aggregate_type, e.aggregate_id,
           e.aggregate_seq, e.tenant_id, e.tier, e.direction, e.pool, e.actor_type, e.actor_id,
           e.actor_name, e.actor_metadata::text, e.source, e.request_id, e.idempotency_key, e.correlation_id,
           e.causation_id, e.traceparent, e.payload::text, e.metadata::text, e.occurred_at, e.recorded_at
    FROM leased q
    LEFT JOIN LATERAL (SELECT * FROM outboxd.events x WHERE x.event_id = q.event_id OFFSET 0) e ON true;
END $$;
