-- The ledger: append-only events, and the cursor that reads them without skipping one.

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
    END;
END $$;

-- CACHE 1 is what makes ids rise in the order that they are drawn, across sessions.
CREATE SEQUENCE outboxd.event_ids AS bigint CACHE 1;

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
    correlation_id  text,
    causation_id    bigint,
    traceparent     text,
    payload         jsonb NOT NULL,
    metadata        jsonb NOT NULL,
    occurred_at     timestamptz NOT NULL,
    recorded_at     timestamptz NOT NULL,
    -- The three JSON columns as text. Workers bound their memory by it.
    size_bytes      integer NOT NULL,
    UNIQUE (aggregate_type, aggregate_id, aggregate_seq),
    CONSTRAINT only_domain_events_have_a_direction CHECK (
        CASE tier
            WHEN 'domain' THEN (pool = 'events_' || direction) IS TRUE
            WHEN 'audit' THEN direction IS NULL AND pool IS NULL
            ELSE false
        END)
);

CREATE FUNCTION outboxd.refuse_change() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM outboxd.refuse('append_only',
        format('%s is refused on outboxd.%s; publish a correcting event instead', TG_OP, TG_TABLE_NAME));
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

-- In a glob, * matches any characters and everything else is literal.
CREATE FUNCTION outboxd.glob_to_like(glob text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN replace(replace(replace(replace(glob, E'\\', E'\\\\'), '%', E'\\%'), '_', E'\\_'), '*', '%');

-- Writers' advisory keys are event ids shifted by this, far from the keys that applications choose.
CREATE FUNCTION outboxd.writer_key_base() RETURNS bigint
LANGUAGE sql IMMUTABLE
RETURN -8031453518570157056;

-- Called before an event id is drawn. The lock tells readers that ids above its key may still commit.
-- A rolled-back savepoint undoes the lock and the setting together.
CREATE FUNCTION outboxd.begin_append() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('outboxd.appending', true) IS DISTINCT FROM 'on' THEN
        PERFORM pg_advisory_xact_lock_shared(
                    outboxd.writer_key_base() + coalesce(pg_sequence_last_value('outboxd.event_ids'), 0)),
                set_config('outboxd.appending', 'on', true);
    END IF;
END $$;

CREATE FUNCTION outboxd.read_events(
    after_event_id bigint,
    max_count      integer,
    event_types    text DEFAULT NULL,
    tenant_id      text DEFAULT NULL,
    aggregate_type text DEFAULT NULL,
    aggregate_id   text DEFAULT NULL,
    metadata       jsonb DEFAULT NULL
) RETURNS SETOF outboxd.events
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_custom_plan SET jit = off AS $$
#variable_conflict use_variable
DECLARE
    settled bigint;
BEGIN
    IF max_count IS NULL OR max_count < 1 THEN
        PERFORM outboxd.refuse('invalid_argument', 'max_count must be 1 or more');
    ELSIF current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
        PERFORM outboxd.refuse('unsafe_read', 'read_events needs READ COMMITTED; an older snapshot would skip events');
    ELSIF pg_is_in_recovery() THEN
        PERFORM outboxd.refuse('unsafe_read', 'read_events needs the primary; a standby cannot see open publishers');
    END IF;

    -- Three statements, in this order: the last id drawn, the writers still open, then a new snapshot.
    SELECT s.last_value - (NOT s.is_called)::integer INTO settled FROM outboxd.event_ids s;

    SELECT least(settled, min(l.key) - outboxd.writer_key_base()) INTO settled
    FROM (SELECT (classid::bigint << 32) | objid::bigint AS key
          FROM pg_locks
          WHERE locktype = 'advisory' AND objsubid = 1 AND mode = 'ShareLock'
            AND database = (SELECT oid FROM pg_database WHERE datname = current_database())) l
    WHERE l.key BETWEEN outboxd.writer_key_base() AND outboxd.writer_key_base() + settled;

    RETURN QUERY
    SELECT * FROM outboxd.events e
    WHERE e.event_id > coalesce(after_event_id, 0) AND e.event_id <= settled
      AND (event_types IS NULL OR e.event_type LIKE outboxd.glob_to_like(event_types))
      AND (tenant_id IS NULL OR e.tenant_id = tenant_id)
      AND (aggregate_type IS NULL OR e.aggregate_type = aggregate_type)
      AND (aggregate_id IS NULL OR e.aggregate_id = aggregate_id)
      AND (metadata IS NULL OR e.metadata @> metadata)
    ORDER BY e.event_id
    LIMIT max_count;
END $$;

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA outboxd FROM PUBLIC;
