-- uid is anycompatible so that it takes a uuid as well as text.
CREATE OR REPLACE FUNCTION outboxd.publish(
    event_type      text,
    aggregate_type  text,
    aggregate_id    text,
    payload         jsonb,
    tenant_id       text DEFAULT NULL,
    uid             anycompatible DEFAULT NULL::text,
    event_version   integer DEFAULT NULL,
    tier            text DEFAULT NULL,
    direction       text DEFAULT NULL,
    actor_type      text DEFAULT NULL,
    actor_id        text DEFAULT NULL,
    actor_name      text DEFAULT NULL,
    actor_metadata  jsonb DEFAULT NULL,
    source          text DEFAULT NULL,
    request_id      text DEFAULT NULL,
    idempotency_key text DEFAULT NULL,
    correlation_id  text DEFAULT NULL,
    causation_id    bigint DEFAULT NULL,
    traceparent     text DEFAULT NULL,
    metadata        jsonb DEFAULT NULL,
    occurred_at     timestamptz DEFAULT NULL,
    expected_seq    bigint DEFAULT NULL,
    start_task      text DEFAULT NULL,
    start_flow      text DEFAULT NULL
) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET enable_bitmapscan = off SET enable_sort = off SET jit = off AS $$
DECLARE
    e outboxd.events := outboxd.prepare_event(ROW(
        NULL, outboxd.parse_uid(uid::text, ''), event_type, event_version, aggregate_type, aggregate_id, expected_seq,
        tenant_id, tier, direction, NULL, actor_type, actor_id, actor_name, actor_metadata, source, request_id,
        idempotency_key, correlation_id, causation_id, traceparent, payload, metadata, occurred_at, NULL, NULL, NULL
    )::outboxd.events, '');
    last     bigint := 0;
    repeated bigint;
BEGIN
    -- Either inserts the aggregate's row or locks it; the next statement sees what its last holder wrote.
    INSERT INTO outboxd.aggregates VALUES (e.aggregate_type, e.aggregate_id)
    ON CONFLICT ON CONSTRAINT aggregates_pkey DO UPDATE SET aggregate_id = excluded.aggregate_id WHERE false;
    IF NOT FOUND THEN
        last := coalesce((SELECT seq FROM outboxd.last_seq(e.aggregate_type, e.aggregate_id)), 0);
    END IF;

    -- Waits for any open transaction that has the same key. The update changes nothing, and gives the first uid.
    IF idempotency_key IS NOT NULL THEN
        INSERT INTO outboxd.idempotency_keys AS k (digest, uid) VALUES (outboxd.idempotency_digest(e), e.uid)
        ON CONFLICT (digest) DO UPDATE SET digest = k.digest RETURNING k.uid INTO e.uid;
    END IF;

    IF expected_seq <> last THEN
        repeated := outboxd.repeated_event(e, '');
        IF repeated IS NULL THEN
            PERFORM outboxd.refuse_seq(expected_seq, last, '');
        END IF;
        RETURN repeated;
    END IF;

    PERFORM outboxd.begin_append();
    e.event_id := nextval('outboxd.event_ids');
    e.recorded_at := clock_timestamp();
    e.aggregate_seq := last + 1;
    -- Above READ COMMITTED, `last` may be stale; ON CONFLICT then raises a serialization failure.
    INSERT INTO outboxd.events VALUES (e.*) ON CONFLICT DO NOTHING;
    IF NOT FOUND THEN
        RETURN coalesce(outboxd.repeated_event(e, ''), outboxd.fail_conflict());
    END IF;
    PERFORM outboxd.fan_out(ARRAY[e]);
    IF coalesce(start_task, start_flow) IS NOT NULL THEN
        PERFORM outboxd.start_work(e.event_id, start_task, start_flow);
    END IF;
    RETURN e.event_id;
END $$;

-- Checks a publisher's arguments and fills in the defaults. On the way in, aggregate_seq holds expected_seq.
-- The rules for applications do not bind outboxd's own events, which nobody is there to mend.
CREATE OR REPLACE FUNCTION outboxd.prepare_event(e outboxd.events, place text, is_own boolean DEFAULT false) RETURNS outboxd.events
LANGUAGE plpgsql AS $$
DECLARE
    problem       text;
    payload_bytes integer := octet_length(e.payload::text);
    extra_bytes   integer := coalesce(octet_length(e.metadata::text), 2) + coalesce(octet_length(e.actor_metadata::text), 2);
    moment        timestamptz := clock_timestamp();
    asked_version integer := e.event_version;
    declared      record;
    version       integer;
    tier          text;
    direction     text;
    traceparent   text := nullif(coalesce(e.traceparent, current_setting('outboxd.traceparent', true)), '');
BEGIN
    SELECT t.tier, t.direction, t.aggregate_type, s.require_declared OR s.require_tenant OR s.forbidden_keys <> '{}' AS has_rules
    INTO declared
    FROM outboxd.settings s LEFT JOIN outboxd.event_types t ON t.event_type = e.event_type
    WHERE s.only_row;
    IF declared.tier IS NULL THEN
        tier := coalesce(lower(e.tier COLLATE "C"), 'domain');
        direction := coalesce(lower(e.direction COLLATE "C"), CASE tier WHEN 'domain' THEN 'change' END);
    ELSE
        tier := declared.tier;
        direction := declared.direction;
        e.aggregate_type := coalesce(e.aggregate_type, declared.aggregate_type);
    END IF;

    problem := CASE
        WHEN coalesce(btrim(e.event_type), '') = '' THEN 'event_type is missing or empty'
        WHEN octet_length(e.event_type) > 255 THEN 'event_type is over 255 bytes'
        WHEN e.event_type ~ '[[:space:][:cntrl:]*]' THEN 'event_type cannot hold white space, a control character or *'
        WHEN coalesce(btrim(e.aggregate_type), '') = '' THEN 'aggregate_type is missing or empty'
        WHEN octet_length(e.aggregate_type) > 255 THEN 'aggregate_type is over 255 bytes'
        WHEN coalesce(btrim(e.aggregate_id), '') = '' THEN 'aggregate_id is missing or empty'
        WHEN octet_length(e.aggregate_id) > 1024 THEN 'aggregate_id is over 1024 bytes'
        WHEN jsonb_typeof(e.payload) IS DISTINCT FROM 'object'
            THEN 'payload must be a JSON object; it is ' || coalesce('a JSON ' || jsonb_typeof(e.payload), 'missing')
        WHEN octet_length(e.tenant_id) NOT BETWEEN 1 AND 255 THEN 'tenant_id must be 1 to 255 bytes, or NULL for a system event'
    END;
    -- PostgreSQL prepares each expression anew in every transaction, so these cost only their users.
    IF problem IS NULL AND num_nonnulls(e.event_version, e.aggregate_seq, e.tier, e.direction, e.actor_type, e.actor_id,
            e.actor_name, e.actor_metadata, e.source, e.request_id, e.idempotency_key, e.correlation_id,
            e.causation_id, e.metadata, e.occurred_at) > 0 THEN
        problem := CASE
            WHEN e.event_version < 1 THEN 'event_version must be 1 or more'
            WHEN e.aggregate_seq < 0 THEN 'expected_seq must be 0 or more'
            WHEN e.causation_id < 1 THEN 'causation_id must be an event_id'
            WHEN tier NOT IN ('domain', 'audit') THEN 'tier must be domain or audit'
            WHEN tier = 'audit' AND direction IS NOT NULL THEN 'direction must be left out when tier is audit'
            WHEN direction NOT IN ('inbound', 'change', 'outbound') THEN 'direction must be inbound, change or outbound'
            WHEN jsonb_typeof(e.metadata) <> 'object' THEN 'metadata must be a JSON object'
            WHEN jsonb_typeof(e.actor_metadata) <> 'object' THEN 'actor_metadata must be a JSON object'
            WHEN extra_bytes > 1048576 THEN 'metadata and actor_metadata are together over 1 MiB'
            WHEN e.occurred_at NOT BETWEEN '0001-01-01 00:00+00' AND '9999-12-31 23:59:59+00'
                THEN 'occurred_at must be in the years 1 to 9999'
            WHEN octet_length(e.actor_type) > 1024 THEN 'actor_type is over 1024 bytes'
            WHEN octet_length(e.actor_id) > 1024 THEN 'actor_id is over 1024 bytes'
            WHEN octet_length(e.actor_name) > 1024 THEN 'actor_name is over 1024 bytes'
            WHEN octet_length(e.source) > 1024 THEN 'source is over 1024 bytes'
            WHEN octet_length(e.request_id) > 1024 THEN 'request_id is over 1024 bytes'
            WHEN octet_length(e.idempotency_key) NOT BETWEEN 1 AND 1024 THEN 'idempotency_key must be 1 to 1024 bytes, or NULL'
            WHEN octet_length(e.correlation_id) > 1024 THEN 'correlation_id is over 1024 bytes'
        END;
    END IF;
    IF problem IS NOT NULL THEN
        PERFORM outboxd.refuse('invalid_argument', place || problem);
    ELSIF payload_bytes > 4194304 THEN
        PERFORM outboxd.refuse('payload_too_large',
            format('%spayload is %s bytes; the limit is 4 MiB (4194304 bytes)', place, payload_bytes));
    END IF;
    -- Trace context often comes straight from a caller's header. W3C says to drop a bad one, not the request.
    IF traceparent IS NOT NULL THEN
        IF traceparent COLLATE "C" !~ '^[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}$' THEN
            RAISE WARNING '%traceparent is not W3C trace context, and is left out', place;
            traceparent := NULL;
        END IF;
    END IF;

    e := ROW(
        NULL, coalesce(e.uid, outboxd.new_uid((date_part('epoch', moment) * 1000000)::bigint)),
        e.event_type, coalesce(e.event_version, 1), e.aggregate_type, e.aggregate_id, e.aggregate_seq, e.tenant_id,
        tier, direction, 'events_' || direction,
        coalesce(e.actor_type, 'system'), coalesce(e.actor_id, 'system'), e.actor_name, coalesce(e.actor_metadata, '{}'),
        e.source, coalesce(e.request_id, gen_random_uuid()::text), e.idempotency_key, e.correlation_id, e.causation_id,
        traceparent, e.payload, coalesce(e.metadata, '{}'), coalesce(e.occurred_at, moment), moment,
        payload_bytes + extra_bytes, 0
    )::outboxd.events;
    IF e.causation_id IS NOT NULL THEN
        e.causation_depth := 1 + coalesce((SELECT x.causation_depth FROM outboxd.events x WHERE x.event_id = e.causation_id), 0);
    END IF;
    IF (declared.tier IS NOT NULL OR declared.has_rules) AND NOT is_own THEN
        IF declared.tier IS NOT NULL THEN
            version := outboxd.check_declared(e, asked_version, declared.aggregate_type, place);
            e.event_version := coalesce(version, e.event_version);
        END IF;
        IF declared.has_rules THEN
            PERFORM outboxd.check_rules(e, version IS NOT NULL, place);
        END IF;
    END IF;
    RETURN e;
END $$;
