-- The statements that workers run all day. They are functions so that each can pin its plan to index scans,
-- whatever the statistics say: the queue swings between no rows and millions faster than it is analyzed.
--
-- `id BETWEEN x AND x` is a lookup by key. Unlike `=`, it offers the planner no join order that starts by
-- walking the whole index, which it would take for a table that it believes empty.

CREATE TABLE outboxd.workers (
    name         text PRIMARY KEY,
    version      text NOT NULL,
    pools        text[] NOT NULL,
    destinations text[] NOT NULL,
    started_at   timestamptz NOT NULL DEFAULT now(),
    seen_at      timestamptz NOT NULL DEFAULT now(),
    alive_until  timestamptz NOT NULL
);

-- The first queued row of each lane of a pool, at one index descent per lane, a page at a time.
CREATE FUNCTION outboxd.survey(in_pool text, after_destination text, after_tenant text, max_lanes integer)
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
            WHERE q.status = 'queued' AND q.pool = in_pool AND (q.destination, q.tenant) > (lane.destination, lane.tenant)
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

-- A row that kills its worker takes the leases of all rows beside it along. So a row that one more expired lease would
-- end is a suspect, and a worker holds one suspect at a time. This is the one that it may claim now, if any.
CREATE FUNCTION outboxd.next_suspect(in_pool text, worker text, destinations text[], tenants text[]) RETURNS bigint
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    -- Each of its pools claims on a connection of its own.
    IF NOT pg_try_advisory_xact_lock(hashtext('outboxd suspects'), hashtext(worker)) THEN
        RETURN NULL;
    END IF;
    RETURN (
        SELECT min(s.id) FILTER (WHERE s.status = 'queued' AND s.attempts + 1 >= s.max_attempts AND s.next_attempt_at <= now()
                                   AND s.pool = in_pool AND (s.destination, s.tenant) IN (SELECT * FROM unnest(destinations, tenants)))
        FROM (SELECT * FROM outboxd.dispatch_queue q WHERE q.expired_leases >= 2 AND q.status IN ('queued', 'processing') OFFSET 0) s
        HAVING bool_or(s.locked_by = worker AND s.attempts >= s.max_attempts) IS NOT TRUE);
END $$;

-- Leases up to counts[i] due rows of each lane, from a remembered position onwards. It stops after the row
-- that reaches max_bytes, and passes over rows above max_row_bytes. It takes nothing that is paused, disabled
-- or throttled, and nothing at all if the caller's subscriptions are not the current revision.
CREATE FUNCTION outboxd.claim(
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
    causation_id bigint, traceparent text, payload text, metadata text, occurred_at timestamptz, recorded_at timestamptz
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
           date_part('epoch', now() - greatest(q.next_attempt_at, q.created_at)), q.uid, q.target::text, q.progress::text,
           q.run_id, q.step, q.input,
           e.event_id, e.uid, e.event_type, e.event_version, e.aggregate_type, e.aggregate_id,
           e.aggregate_seq, e.tenant_id, e.tier, e.direction, e.pool, e.actor_type, e.actor_id,
           e.actor_name, e.actor_metadata::text, e.source, e.request_id, e.idempotency_key, e.correlation_id,
           e.causation_id, e.traceparent, e.payload::text, e.metadata::text, e.occurred_at, e.recorded_at
    FROM leased q
    LEFT JOIN LATERAL (SELECT * FROM outboxd.events x WHERE x.event_id = q.event_id OFFSET 0) e ON true;
END $$;

-- Moves delivered rows to the history. Here and below, a row whose token has changed is left alone.
CREATE FUNCTION outboxd.record_sent(ids bigint[], tokens bigint[], results text[]) RETURNS bigint
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_hashjoin = off SET enable_mergejoin = off SET enable_memoize = off SET jit = off AS $$
DECLARE
    written bigint;
    types   text[];
    woken   bigint;
BEGIN
    WITH sent AS (
        DELETE FROM outboxd.dispatch_queue q
        USING unnest(ids, tokens, results) o (id, token, result)
        WHERE q.id BETWEEN o.id AND o.id AND q.lease_token = o.token
        RETURNING q.id, q.event_id, q.subscription_id, q.created_at, q.next_attempt_at, q.order_position, q.run_id, q.uid,
                  q.attempts, q.max_attempts, q.size_bytes, q.pool, q.destination, q.tenant, q.replayed_tenant,
                  q.dispatch_type, q.target, q.ordering_key, q.last_error, q.step, o.result
    ), kept AS (
        INSERT INTO outboxd.dispatch_history
        SELECT id, event_id, subscription_id, created_at, now(), next_attempt_at, uid, attempts, max_attempts, 'sent',
               pool, destination, coalesce(replayed_tenant, tenant), dispatch_type, target, ordering_key, last_error, result::jsonb,
               CASE WHEN last_error IS NOT NULL THEN outboxd.take_failures(id) END, run_id, step
        FROM sent
    ), noted AS (
        INSERT INTO outboxd.key_changes SELECT destination, tenant, ordering_key FROM sent WHERE order_position = 0
    )
    SELECT count(*), array_agg(DISTINCT dispatch_type) FILTER (WHERE order_position = 0),
           count(outboxd.wake_run(run_id, step, size_bytes, '{"sent":' || coalesce(result, 'null') || '}'))
               FILTER (WHERE run_id IS NOT NULL)
    INTO written, types, woken FROM sent;
    PERFORM outboxd.announce(t) FROM unnest(types) t;
    RETURN written;
END $$;

-- Stores what attempts left behind, and publishes their events, each a JSON array. Their outcomes follow in the
-- same transaction.
CREATE FUNCTION outboxd.record_reports(ids bigint[], tokens bigint[], progresses text[], events text[]) RETURNS void
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    FOR n IN 1..cardinality(ids) LOOP
        UPDATE outboxd.dispatch_queue q SET progress = coalesce(progresses[n]::jsonb, q.progress)
        WHERE q.id = ids[n] AND q.lease_token = tokens[n];
        IF FOUND AND events[n] IS NOT NULL THEN
            PERFORM outboxd.publish_own(events[n]::jsonb);
        END IF;
    END LOOP;
END $$;

-- Ends leases without a delivery. Each outcome is one of:
--   retry     back to the queue, after its delay; with no delay it keeps its place
--   dead      stopped until an operator acts; it blocks its ordering key, unless its subscription skips
--   released  back to its place, with the attempt returned
--   spared    as released, and the failure is logged
--   probed    to the back of its lane, after its delay, with the attempt returned
--   gone      as released, and the destination is disabled
CREATE FUNCTION outboxd.record_unsent(
    ids bigint[], tokens bigint[], outcomes text[], errors text[], delays float8[], is_recovery boolean DEFAULT false
) RETURNS bigint
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_hashjoin = off SET enable_mergejoin = off SET enable_memoize = off SET jit = off AS $$
DECLARE
    written bigint;
    types   text[];
    woken   bigint;
BEGIN
    WITH held AS MATERIALIZED (
        SELECT o.*, q.attempts, q.locked_by, q.locked_at, q.destination, q.dispatch_type, q.tenant, q.ordering_key,
               q.run_id, q.step, q.size_bytes,
               o.outcome = 'dead' AND q.order_position = 0
                   AND (SELECT s.on_dead FROM outboxd.subscriptions s WHERE s.id = q.subscription_id) = 'skip' AS is_skipped
        FROM unnest(ids, tokens, outcomes, errors, delays) o (id, token, outcome, error, delay)
        CROSS JOIN LATERAL (
            SELECT * FROM outboxd.dispatch_queue x WHERE x.id = o.id AND x.lease_token = o.token FOR UPDATE
        ) q
    ), settled AS (
        UPDATE outboxd.dispatch_queue q
        SET status = CASE h.outcome WHEN 'dead' THEN 'dead' ELSE 'queued' END,
            attempts = q.attempts - (h.outcome IN ('released', 'spared', 'probed', 'gone'))::integer,
            order_position = CASE WHEN h.is_skipped THEN NULL ELSE q.order_position END,
            next_attempt_at = coalesce(now() + h.delay * interval '1 second', q.next_attempt_at),
            last_error = coalesce(h.error, q.last_error),
            expired_leases = q.expired_leases + is_recovery::integer,
            locked_by = NULL, locked_at = NULL, lease_token = NULL, lease_until = NULL
        FROM held h
        WHERE q.id BETWEEN h.id AND h.id
    ), logged AS (
        INSERT INTO outboxd.dispatch_failures (dispatch_id, attempt, worker, claimed_at, error)
        SELECT h.id, h.attempts, h.locked_by, h.locked_at, h.error FROM held h
        WHERE h.outcome IN ('retry', 'dead', 'spared', 'gone')
        ON CONFLICT DO NOTHING
    ), noted AS (
        INSERT INTO outboxd.key_changes SELECT h.destination, h.tenant, h.ordering_key FROM held h WHERE h.is_skipped
    ), disabled AS (
        INSERT INTO outboxd.destinations AS d (destination, disabled_at, disabled_reason)
        SELECT h.destination, now(), min(h.error) FROM held h WHERE h.outcome = 'gone' GROUP BY 1 ORDER BY 1
        ON CONFLICT (destination) DO UPDATE
        SET disabled_at = excluded.disabled_at, disabled_reason = excluded.disabled_reason
        WHERE d.disabled_at IS NULL
    )
    SELECT count(*), array_agg(DISTINCT h.dispatch_type) FILTER (WHERE h.outcome IN ('retry', 'released', 'spared') OR h.is_skipped),
           count(outboxd.wake_run(h.run_id, h.step, h.size_bytes, CASE h.outcome
               WHEN 'dead' THEN json_build_object('failed', h.error)
               WHEN 'retry' THEN json_build_object('retrying', json_build_object(
                   'attempt', h.attempts, 'error', h.error, 'at', now() + coalesce(h.delay, 0) * interval '1 second'))
               ELSE '"requeued"'
           END::text)) FILTER (WHERE h.run_id IS NOT NULL AND h.dispatch_type <> 'flow_run')
    INTO written, types, woken
    FROM held h;
    PERFORM outboxd.announce(t) FROM unnest(types) t;
    RETURN written;
END $$;

-- Returns the leases that it renewed. It never waits: a row that is locked is being settled, or is renewed
-- next time.
CREATE FUNCTION outboxd.renew_leases(ids bigint[], tokens bigint[], lease_seconds float8)
RETURNS TABLE (renewed_id bigint, renewed_token bigint)
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN QUERY
    UPDATE outboxd.dispatch_queue SET lease_until = now() + lease_seconds * interval '1 second'
    WHERE id = ANY (ARRAY(
        SELECT q.id FROM unnest(ids, tokens) l (id, token)
        CROSS JOIN LATERAL (
            SELECT x.id FROM outboxd.dispatch_queue x WHERE x.id = l.id AND x.lease_token = l.token FOR UPDATE SKIP LOCKED
        ) q))
    RETURNING id, lease_token;
END $$;

-- Takes back up to max_rows rows whose lease ran out, lists the pool of each, and says when the next lease does.
-- Such a row may never have been started, so it is not dead before its third expiry.
CREATE FUNCTION outboxd.recover_leases(max_rows integer, OUT pools text[], OUT next_in_seconds float8)
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    expired record;
BEGIN
    SELECT array_agg(q.id) AS ids, array_agg(q.pool) AS pools, array_agg(q.lease_token) AS tokens,
           array_agg(CASE WHEN q.attempts < q.max_attempts THEN 'retry' WHEN q.expired_leases < 2 THEN 'spared' ELSE 'dead' END) AS outcomes,
           array_agg(format('the lease of worker %s expired; the outcome is unknown', q.locked_by)) AS errors
    INTO expired
    FROM (SELECT * FROM outboxd.dispatch_queue x WHERE x.status = 'processing' AND x.lease_until <= now()
          ORDER BY x.lease_until LIMIT max_rows FOR UPDATE SKIP LOCKED) q;
    pools := coalesce(expired.pools, '{}');
    IF expired.ids IS NOT NULL THEN
        PERFORM outboxd.record_unsent(expired.ids, expired.tokens, expired.outcomes, expired.errors, NULL, true);
    END IF;

    SELECT date_part('epoch', x.lease_until - clock_timestamp()) INTO next_in_seconds
    FROM outboxd.dispatch_queue x WHERE x.status = 'processing' AND x.lease_until > now()
    ORDER BY x.lease_until LIMIT 1;
END $$;

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA outboxd FROM PUBLIC;
