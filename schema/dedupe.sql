-- Subscriptions with `dedupe: true`. Workers decide which dispatch owns a key. If publishers did, they would have to
-- wait for each other.

-- Looks at rows that were just claimed, cancels those whose key another dispatch owns, and returns their ids.
CREATE OR REPLACE FUNCTION outboxd.drop_duplicates(ids bigint[], token bigint) RETURNS bigint[]
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_hashjoin = off SET enable_mergejoin = off SET enable_memoize = off SET jit = off AS $$
DECLARE
    dropped bigint[];
    types   text[];
BEGIN
    WITH keyed AS MATERIALIZED (
        SELECT q.id,
               sha256(convert_to(jsonb_build_array(q.subscription_id, e.tenant_id, e.key)::text, 'UTF8')) AS digest
        FROM unnest(ids) claimed (id)
        CROSS JOIN LATERAL (SELECT * FROM outboxd.dispatch_queue x
                            WHERE x.id = claimed.id AND x.lease_token = token FOR UPDATE) q
        CROSS JOIN LATERAL (SELECT x.tenant_id, x.payload ->> 'idempotency_key' AS key
                            FROM outboxd.events x WHERE x.event_id = q.event_id OFFSET 0) e
        WHERE e.key <> ''
    ), owners AS (
        -- Sorted, so that two workers cannot deadlock. The update changes nothing: it makes RETURNING give the owner.
        INSERT INTO outboxd.dedupe_keys AS k SELECT digest, min(id) FROM keyed GROUP BY digest ORDER BY digest
        ON CONFLICT (digest) DO UPDATE SET digest = k.digest
        RETURNING k.digest, k.dispatch_id
    ), owned AS MATERIALIZED (
        SELECT id, max(owner) OVER (PARTITION BY digest) AS owner
        FROM (SELECT id, digest, NULL::bigint AS owner FROM keyed UNION ALL SELECT NULL, * FROM owners) x
    ), cancelled AS (
        DELETE FROM outboxd.dispatch_queue q USING owned o
        WHERE q.id BETWEEN o.id AND o.id AND o.id <> o.owner
        RETURNING q.*, o.owner
    ), kept AS (
        INSERT INTO outboxd.dispatch_history
        SELECT id, event_id, subscription_id, created_at, now(), next_attempt_at, uid, attempts - 1, max_attempts,
               'cancelled', pool, destination, coalesce(replayed_tenant, tenant), dispatch_type, target, ordering_key,
               last_error, jsonb_build_object('duplicate_of', owner::text),
               CASE WHEN last_error IS NOT NULL THEN outboxd.take_failures(id) END
        FROM cancelled
    ), noted AS (
        INSERT INTO outboxd.key_changes SELECT destination, tenant, ordering_key FROM cancelled WHERE order_position = 0
    )
    SELECT array_agg(id), array_agg(DISTINCT dispatch_type) FILTER (WHERE order_position = 0)
    INTO dropped, types FROM cancelled;
    PERFORM outboxd.announce(t) FROM unnest(types) t;
    RETURN coalesce(dropped, '{}');
END $$;
