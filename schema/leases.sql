-- Renewing leases, and taking back those that have expired. See claims.sql for the planner's settings.

-- Renews leases, and returns those that it renewed. It never waits for a lock: a locked row is either being finished,
-- or will be renewed next time.
CREATE OR REPLACE FUNCTION outboxd.renew_leases(ids bigint[], tokens bigint[], lease_seconds float8)
RETURNS TABLE (renewed_id bigint, renewed_token bigint)
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN QUERY
    UPDATE outboxd.dispatch_queue SET lease_until = now() + lease_seconds * interval '1 second'
    WHERE id = ANY (ARRAY(
        SELECT q.id FROM unnest(ids, tokens) l (id, token)
        CROSS JOIN LATERAL (
            SELECT x.id FROM outboxd.dispatch_queue x WHERE x.id = l.id AND x.lease_token = l.token
            FOR UPDATE SKIP LOCKED
        ) q))
    RETURNING id, lease_token;
END $$;

-- Takes back up to max_rows rows whose lease has expired. It returns the pool of each, and when the next lease expires.
-- Such a row may never have been started, so it does not become dead this way before its third expired lease.
--
-- It reads only the leases that end between back_seconds ago and ahead_seconds from now, where NULL sets no bound.
-- Under an old snapshot, the index still has the lease of every row that was delivered since.
CREATE OR REPLACE FUNCTION outboxd.recover_leases_within(
    max_rows integer, back_seconds float8, ahead_seconds float8, OUT pools text[], OUT next_in_seconds float8)
LANGUAGE plpgsql SET lock_timeout = '1s'
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    earliest timestamptz := coalesce(now() - back_seconds * interval '1 second', '-infinity');
    latest   timestamptz := coalesce(now() + ahead_seconds * interval '1 second', 'infinity');
    expired  record;
BEGIN
    SELECT array_agg(q.id) AS ids, array_agg(q.pool) AS pools, array_agg(q.lease_token) AS tokens,
           array_agg(CASE WHEN q.attempts < q.max_attempts THEN 'retry'
                          WHEN q.expired_leases < 2 THEN 'spared'
                          ELSE 'dead' END) AS outcomes,
           array_agg(format('the lease of worker %s expired; the outcome is unknown', q.locked_by)) AS errors
    INTO expired
    FROM (SELECT * FROM outboxd.dispatch_queue x
          WHERE x.status = 'processing' AND x.lease_until BETWEEN earliest AND now()
          ORDER BY x.lease_until LIMIT max_rows FOR UPDATE SKIP LOCKED) q;
    pools := coalesce(expired.pools, '{}');
    IF expired.ids IS NOT NULL THEN
        PERFORM outboxd.record_unsent(expired.ids, expired.tokens, expired.outcomes, expired.errors, NULL, true);
    END IF;

    SELECT date_part('epoch', x.lease_until - clock_timestamp()) INTO next_in_seconds
    FROM outboxd.dispatch_queue x WHERE x.status = 'processing' AND x.lease_until > now() AND x.lease_until <= latest
    ORDER BY x.lease_until LIMIT 1;
END $$;

-- For the workers of schema 19.
CREATE OR REPLACE FUNCTION outboxd.recover_leases(max_rows integer, OUT pools text[], OUT next_in_seconds float8)
LANGUAGE sql AS 'SELECT * FROM outboxd.recover_leases_within(max_rows, NULL, NULL)';
