-- The ledger: append-only events.

-- Raises one of the documented refusals (docs/sql.md). The message starts with the code.
CREATE FUNCTION outboxd.refuse(code text, message text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION USING MESSAGE = code || ': ' || message, ERRCODE = CASE code
        WHEN 'invalid_argument' THEN 'OB001'
        WHEN 'payload_too_large' THEN 'OB002'
        WHEN 'wrong_expected_seq' THEN 'OB003'
        WHEN 'uid_reuse' THEN 'OB004'
        WHEN 'append_only' THEN 'OB005'
        WHEN 'invalid_dispatch' THEN 'OB006'
        WHEN 'audit_event' THEN 'OB007'
        WHEN 'unsafe_read' THEN 'OB008'
        WHEN 'invalid_filter' THEN 'OB009'
        WHEN 'idempotency_key_reuse' THEN 'OB010'
        WHEN 'invalid_payload' THEN 'OB011'
        WHEN 'undeclared_event' THEN 'OB012'
        WHEN 'tenant_required' THEN 'OB013'
        WHEN 'forbidden_key' THEN 'OB014'
    END;
END $$;

-- CACHE 1 is what makes ids rise in the order that they are drawn, across sessions.
CREATE SEQUENCE outboxd.event_ids AS bigint CACHE 1;

-- A function, as PostgreSQL parses a CHECK's expression anew for every statement.
CREATE FUNCTION outboxd.fits_tier(tier text, direction text, pool text) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN CASE tier
        WHEN 'domain' THEN (pool = 'events_' || direction) IS TRUE
        WHEN 'audit' THEN direction IS NULL AND pool IS NULL
        ELSE false
    END;
END $$;

CREATE TABLE outboxd.events (
    event_id        bigint PRIMARY KEY,
    uid             uuid NOT NULL UNIQUE,
    event_type      text COLLATE "C" NOT NULL,
    event_version   integer NOT NULL,
    aggregate_type  text COLLATE "C" NOT NULL,
    aggregate_id    text COLLATE "C" NOT NULL,
    aggregate_seq   bigint NOT NULL,
    tenant_id       text COLLATE "C",
    tier            text NOT NULL,
    direction       text,
    pool            text,
    actor_type      text NOT NULL,
    actor_id        text NOT NULL,
    actor_name      text,
    actor_metadata  jsonb NOT NULL,
    source          text,
    request_id      text NOT NULL,
    idempotency_key text,
    correlation_id  text COLLATE "C",
    causation_id    bigint,
    traceparent     text,
    payload         jsonb NOT NULL,
    metadata        jsonb NOT NULL,
    occurred_at     timestamptz NOT NULL,
    -- Read as the id is drawn, so the two rise together but for scheduling and changes to the clock.
    recorded_at     timestamptz NOT NULL,
    -- The three JSON columns as text. Workers bound their memory by it.
    size_bytes      integer NOT NULL,
    -- How many causes stand behind it.
    causation_depth integer NOT NULL,
    UNIQUE (aggregate_type, aggregate_id, aggregate_seq),
    CONSTRAINT only_domain_events_have_a_direction CHECK (outboxd.fits_tier(tier, direction, pool))
);

-- Each is partial, so that only a query on its first column can use it. For a table that it takes to be tiny, the
-- planner would as soon walk all of one for an event_id as use the primary key.
CREATE INDEX events_by_type ON outboxd.events (event_type, event_id) WHERE event_type <> '';
CREATE INDEX events_by_tenant ON outboxd.events (tenant_id, event_id) WHERE tenant_id IS NOT NULL;
CREATE INDEX events_by_correlation ON outboxd.events (correlation_id, event_id) WHERE correlation_id IS NOT NULL;
CREATE INDEX events_by_cause ON outboxd.events (causation_id, event_id) WHERE causation_id IS NOT NULL;

CREATE FUNCTION outboxd.refuse_change() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM outboxd.refuse('append_only',
        format('%s is refused on outboxd.%s, which is append-only; publish a correcting event instead', TG_OP, TG_TABLE_NAME));
    RETURN NULL;
END $$;

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON outboxd.events
    FOR EACH STATEMENT EXECUTE FUNCTION outboxd.refuse_change();
ALTER TABLE outboxd.events ENABLE ALWAYS TRIGGER append_only;

-- A row per aggregate, for publishers to lock. It is never updated: a counter here would leave a dead
-- version per event, which a long transaction on one aggregate would walk again on every publish.
CREATE TABLE outboxd.aggregates (
    aggregate_type text COLLATE "C",
    aggregate_id   text COLLATE "C",
    PRIMARY KEY (aggregate_type, aggregate_id)
);

-- The event that first had an idempotency key, until the janitor forgets it.
CREATE TABLE outboxd.idempotency_keys (
    digest     bytea PRIMARY KEY,
    uid        uuid NOT NULL,
    created_at timestamptz NOT NULL DEFAULT clock_timestamp()
) WITH (vacuum_truncate = off);
CREATE INDEX ON outboxd.idempotency_keys (created_at);

CREATE FUNCTION outboxd.idempotency_digest(e outboxd.events) RETURNS bytea
LANGUAGE sql STABLE
RETURN sha256(convert_to(jsonb_build_array(e.tenant_id, e.actor_type, e.actor_id, e.event_type, e.idempotency_key)::text, 'UTF8'));

-- In a glob, * matches any characters and everything else is literal.
CREATE FUNCTION outboxd.glob_to_like(glob text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN replace(replace(replace(replace(glob, E'\\', E'\\\\'), '%', E'\\%'), '_', E'\\_'), '*', '%');

-- Writers' advisory keys are event ids shifted by this, far from the keys that applications choose.
CREATE FUNCTION outboxd.writer_key_base() RETURNS bigint
LANGUAGE sql IMMUTABLE
RETURN -8031453518570157056;

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA outboxd FROM PUBLIC;
