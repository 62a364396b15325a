-- Publishing one event.

-- This signature is the one list of an event's arguments: publish_many reads it from the catalog. An argument that is
-- stored has a column of the same name in `events`, and one assignment below.
--
-- uid is anycompatible so that it takes a uuid as well as text. The planner settings pin every statement to an index
-- scan, whatever the statistics say.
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
    e           outboxd.events;
    last_seq    bigint := 0;
    repeated_id bigint;
BEGIN
    e.event_type := event_type;
    e.aggregate_type := aggregate_type;
    e.aggregate_id := aggregate_id;
    e.payload := payload;
    e.tenant_id := tenant_id;
    -- uid may be of the caller's own type. A cast would then run the caller's code with the owner's rights, whereas
    -- concat uses the type's output function, which only a superuser can supply.
    IF uid IS NOT NULL THEN
        e.uid := outboxd.parse_uid(rtrim(concat(uid)), '');
    END IF;
    e.event_version := event_version;
    e.tier := tier;
    e.direction := direction;
    e.actor_type := actor_type;
    e.actor_id := actor_id;
    e.actor_name := actor_name;
    e.actor_metadata := actor_metadata;
    e.source := source;
    e.request_id := request_id;
    e.idempotency_key := idempotency_key;
    e.correlation_id := correlation_id;
    e.causation_id := causation_id;
    e.traceparent := traceparent;
    e.metadata := metadata;
    e.occurred_at := occurred_at;
    IF expected_seq < 0 THEN
        PERFORM outboxd.refuse_negative_seq('');
    END IF;
    e := outboxd.prepare_event(e, '');

    -- This either inserts the aggregate's row or locks it. In the second case, the next statement sees the events of
    -- whoever held the lock before.
    INSERT INTO outboxd.aggregates VALUES (e.aggregate_type, e.aggregate_id)
    ON CONFLICT ON CONSTRAINT aggregates_pkey DO UPDATE SET aggregate_id = excluded.aggregate_id WHERE false;
    IF NOT FOUND THEN
        last_seq := coalesce((SELECT seq FROM outboxd.last_seq(e.aggregate_type, e.aggregate_id)), 0);
    END IF;

    -- This waits for any open transaction that has the same key. If the key is known, the update changes nothing, and
    -- gives this event the uid of the first one. From here on, the event is then a repeat by its uid.
    IF idempotency_key IS NOT NULL THEN
        INSERT INTO outboxd.idempotency_keys AS k (digest, uid) VALUES (outboxd.idempotency_digest(e), e.uid)
        ON CONFLICT (digest) DO UPDATE SET digest = k.digest RETURNING k.uid INTO e.uid;
    END IF;

    -- A repeat is no error, although the aggregate has moved on since the first event.
    IF expected_seq <> last_seq THEN
        repeated_id := outboxd.repeated_event(e, '');
        IF repeated_id IS NULL THEN
            PERFORM outboxd.refuse_seq(expected_seq, last_seq, '');
        END IF;
        RETURN repeated_id;
    END IF;

    PERFORM outboxd.begin_append();
    e.event_id := nextval('outboxd.event_ids');
    e.recorded_at := clock_timestamp();
    e.aggregate_seq := last_seq + 1;
    -- Above READ COMMITTED, last_seq may be out of date. ON CONFLICT then raises a serialization failure.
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

-- publish also takes an aggregate_id that is an integer or a uuid. These two functions are made from its signature, and
-- only call it, with their caller's rights. PostgreSQL still prefers text for a literal or an untyped parameter.
DO $$
DECLARE
    main    pg_catalog.pg_proc;
    id_type text;
BEGIN
    SELECT * INTO STRICT main FROM pg_catalog.pg_proc p
    WHERE p.proname = 'publish' AND p.pronamespace = 'outboxd'::regnamespace AND p.prosecdef;
    FOREACH id_type IN ARRAY '{bigint,uuid}'::text[] LOOP
        EXECUTE format(
            'CREATE OR REPLACE FUNCTION outboxd.publish(%s) RETURNS bigint LANGUAGE sql AS %L',
            replace(pg_get_function_arguments(main.oid), 'aggregate_id text', 'aggregate_id ' || id_type),
            format('SELECT outboxd.publish(%s)',
                   replace(array_to_string(main.proargnames, ', '), 'aggregate_id', 'aggregate_id::pg_catalog.text')));
    END LOOP;
END $$;

-- The arguments of publish in their order, as {"name": "type"}.
--
-- It is declared IMMUTABLE, so that PostgreSQL reads the catalog only when it plans a caller. That is safe while it is
-- in this file: a change to publish then replaces this function too, and PostgreSQL plans its callers again.
CREATE OR REPLACE FUNCTION outboxd.publish_arguments() RETURNS json
LANGUAGE sql IMMUTABLE AS $$
    SELECT json_object_agg(argument.name, format_type(argument.type, NULL) ORDER BY argument.position)
    FROM pg_catalog.pg_proc p,
         unnest(p.proargnames, p.proargtypes::oid[]) WITH ORDINALITY argument (name, type, position)
    WHERE p.proname = 'publish' AND p.pronamespace = 'outboxd'::regnamespace AND p.prosecdef
$$;

-- Checks the fields that a publisher gave, and fills in the defaults. `place` starts each error message: in
-- publish_many, it says which event is at fault.
--
-- is_own is true for the events that outboxd itself publishes. Declared types and the rules for applications do not
-- apply to those, because no caller is there to correct them.
CREATE OR REPLACE FUNCTION outboxd.prepare_event(e outboxd.events, place text, is_own boolean DEFAULT false)
RETURNS outboxd.events
LANGUAGE plpgsql AS $$
DECLARE
    problem       text;
    payload_bytes integer := octet_length(e.payload::text);
    -- An object that is left out is stored as {}, which is 2 bytes.
    extra_bytes   integer := coalesce(octet_length(e.metadata::text), 2)
                             + coalesce(octet_length(e.actor_metadata::text), 2);
    moment        timestamptz := clock_timestamp();
    asked_version integer := e.event_version;
    declared      record;
    version       integer;
    tier          text;
    direction     text;
BEGIN
    SELECT t.tier, t.direction, t.aggregate_type,
           s.require_declared OR s.require_tenant OR s.forbidden_keys <> '{}' AS has_rules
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
        WHEN octet_length(e.tenant_id) NOT BETWEEN 1 AND 255
            THEN 'tenant_id must be 1 to 255 bytes, or NULL for a system event'
    END;
    -- PostgreSQL prepares an expression again in every transaction that reaches it. The long one below is therefore
    -- reached only if one of the fields that it checks is given.
    IF problem IS NULL AND num_nonnulls(
        e.event_version, e.tier, e.direction, e.actor_type, e.actor_id, e.actor_name, e.actor_metadata, e.source,
        e.request_id, e.idempotency_key, e.correlation_id, e.causation_id, e.metadata, e.occurred_at
    ) > 0 THEN
        problem := CASE
            WHEN e.event_version < 1 THEN 'event_version must be 1 or more'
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
            WHEN octet_length(e.idempotency_key) NOT BETWEEN 1 AND 1024
                THEN 'idempotency_key must be 1 to 1024 bytes, or NULL'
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
    e.traceparent := nullif(coalesce(e.traceparent, current_setting('outboxd.traceparent', true)), '');
    IF e.traceparent IS NOT NULL THEN
        IF e.traceparent COLLATE "C" !~ '^[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}$' THEN
            RAISE WARNING '%traceparent is not W3C trace context, and is left out', place;
            e.traceparent := NULL;
        END IF;
    END IF;

    e.uid := coalesce(e.uid, outboxd.new_uid((date_part('epoch', moment) * 1000000)::bigint));
    e.event_version := coalesce(e.event_version, 1);
    e.tier := tier;
    e.direction := direction;
    e.pool := 'events_' || direction;
    e.actor_type := coalesce(e.actor_type, 'system');
    e.actor_id := coalesce(e.actor_id, 'system');
    e.actor_metadata := coalesce(e.actor_metadata, '{}');
    e.request_id := coalesce(e.request_id, gen_random_uuid()::text);
    e.metadata := coalesce(e.metadata, '{}');
    e.occurred_at := coalesce(e.occurred_at, moment);
    e.recorded_at := moment;
    e.size_bytes := payload_bytes + extra_bytes;
    e.causation_depth := 0;
    IF e.causation_id IS NOT NULL THEN
        e.causation_depth := 1 + coalesce(
            (SELECT cause.causation_depth FROM outboxd.events cause WHERE cause.event_id = e.causation_id), 0);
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
