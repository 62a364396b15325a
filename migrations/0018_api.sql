-- What the HTTP API and the console keep.

-- Endpoints that are made at run time. A removed one keeps its row, so that workers learn of that.
CREATE TABLE outboxd.endpoints (
    name       text COLLATE "C" PRIMARY KEY,
    tenant_id  text COLLATE "C",
    -- All of its URL that may be shown.
    origin     text NOT NULL,
    -- Its URL and secrets, encrypted with OUTBOXD_SECRET_KEY. NULL once it is removed.
    sealed     bytea,
    created_at timestamptz NOT NULL DEFAULT now(),
    -- That of the settings when it last changed.
    revision   bigint NOT NULL
);
CREATE INDEX ON outboxd.endpoints (revision);
CREATE INDEX ON outboxd.endpoints (tenant_id, name);

-- Makes the caller the only one to change definitions until it commits, and has workers read them again.
CREATE FUNCTION outboxd.revise_definitions() RETURNS bigint
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
BEGIN ATOMIC
    UPDATE outboxd.settings SET revision = revision + 1 RETURNING revision;
END;

-- Stores a subscription that is not from a configuration; with is_new, only under a free name. Says whether it did.
CREATE FUNCTION outboxd.put_subscription(s outboxd.subscriptions, is_new boolean) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF is_new THEN
        -- The backlog of a removed one stays its own. No name that can be given holds a space.
        UPDATE outboxd.subscriptions x SET name = format('%s (%s)', x.name, x.id) WHERE x.name = s.name AND x.removed_at IS NOT NULL;
        INSERT INTO outboxd.subscriptions (
            name, enabled, events, tenant_id, filter, dispatch_type, target, map, delay, ordered, dedupe, on_dead, from_config,
            max_attempts)
        VALUES (s.name, s.enabled, s.events, s.tenant_id, s.filter, s.dispatch_type, s.target, s.map, s.delay, s.ordered,
                s.dedupe, 'block', false,
                coalesce((SELECT d.max_attempts FROM outboxd.destinations d
                          WHERE d.destination = outboxd.destination_of(s.dispatch_type, s.target)),
                         (SELECT x.max_attempts FROM outboxd.settings x)))
        ON CONFLICT (name) DO NOTHING;
    ELSE
        UPDATE outboxd.subscriptions x SET enabled = s.enabled, events = s.events, filter = s.filter, removed_at = s.removed_at
        WHERE x.name = s.name AND NOT x.from_config AND x.removed_at IS NULL;
    END IF;
    RETURN FOUND;
END $$;

-- The responses to writes that had an Idempotency-Key. They go when idempotency_keys do.
CREATE TABLE outboxd.stored_responses (
    -- Of the tenant, the actor, the route and the key.
    digest     bytea PRIMARY KEY,
    request    bytea NOT NULL,
    -- NULL only inside the transaction that makes the row.
    status     integer,
    body       bytea,
    is_sealed  boolean NOT NULL DEFAULT false,
    created_at timestamptz NOT NULL DEFAULT clock_timestamp()
) WITH (vacuum_truncate = off);
CREATE INDEX ON outboxd.stored_responses (created_at);

-- What each worker did in each pool over the last hour, for charts. A stretch in which nothing happened has no row.
CREATE UNLOGGED TABLE outboxd.pool_activity (
    at              timestamptz NOT NULL DEFAULT now(),
    pool            text NOT NULL,
    worker          text NOT NULL,
    seconds         float8 NOT NULL,
    sent            bigint NOT NULL,
    failed          bigint NOT NULL,
    -- From due to the end of the attempt, added up.
    latency_seconds float8 NOT NULL,
    due             bigint NOT NULL
) WITH (vacuum_truncate = off);
CREATE INDEX ON outboxd.pool_activity (at);

-- What dead letters are grouped by: an error without the part that differs from one to the next.
CREATE FUNCTION outboxd.cause_of(error text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN error LIKE 'HTTP ___%' THEN left(error, 8)
            WHEN error LIKE 'the lease of worker %' THEN 'the lease of its worker expired'
            ELSE left(coalesce(error, ''), 120) END;

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA outboxd FROM PUBLIC;
