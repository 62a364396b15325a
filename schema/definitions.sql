-- What a worker reads of subscriptions and endpoints. It reads only those that have work, and each claim tells it
-- whether they have changed. See claims.sql for the planner's settings.

-- A digest of the parts of a subscription that a worker applies, or NULL if it has none.
CREATE OR REPLACE FUNCTION outboxd.rule_digest(s outboxd.subscriptions) RETURNS bigint
LANGUAGE sql STABLE AS $$
    SELECT CASE WHEN s.dedupe OR s.map IS NOT NULL OR s.retry IS NOT NULL OR s.destination = 'task:send_email'
                THEN hashtextextended(ROW(s.name, s.map, s.retry, s.dedupe, s.target)::text, 0) END
$$;

-- The parts of these subscriptions that a worker applies. A removed subscription still has them, for its backlog.
CREATE OR REPLACE FUNCTION outboxd.read_rules(ids bigint[])
RETURNS TABLE (id bigint, digest bigint, name text, map text, retry text, dedupe boolean, mail text)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN QUERY
    SELECT s.id, outboxd.rule_digest(s), s.name, s.map::text, s.retry::text, s.dedupe,
           CASE s.destination WHEN 'task:send_email' THEN s.target::text END
    FROM outboxd.subscriptions s
    WHERE s.id = ANY (ids);
END $$;

-- The run-time endpoints of these names, removed ones included. is_stopped says that one is paused or disabled.
CREATE OR REPLACE FUNCTION outboxd.read_endpoints(names text[])
RETURNS TABLE (name text, tenant_id text, origin text, created_at timestamptz, sealed bytea, revision bigint,
               now timestamptz, is_stopped boolean)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN QUERY
    SELECT e.name, e.tenant_id, e.origin, e.created_at, e.sealed, e.revision, now(),
           EXISTS (SELECT FROM outboxd.destinations d
                   WHERE d.destination = 'webhook:' || e.name AND coalesce(d.disabled_at, d.paused_at) IS NOT NULL
                   OFFSET 0)
    FROM outboxd.endpoints e
    WHERE e.name = ANY (names);
END $$;
