-- One element of the array as publish's arguments. Anything that JSON leaves ambiguous is refused.
CREATE OR REPLACE FUNCTION outboxd.event_from_json(item jsonb, place text, is_own boolean) RETURNS outboxd.events
LANGUAGE plpgsql AS $$
DECLARE
    required CONSTANT text[] := '{event_type,aggregate_type,aggregate_id,payload}';
    optional CONSTANT text[] := '{tenant_id,uid,event_version,tier,direction,actor_type,actor_id,actor_name,
        actor_metadata,source,request_id,idempotency_key,correlation_id,causation_id,traceparent,metadata,
        occurred_at,expected_seq,start_task,start_flow}';
    problem  text;
    occurred timestamptz;
BEGIN
    IF jsonb_typeof(item) <> 'object' THEN
        PERFORM outboxd.refuse('invalid_argument', place || 'an event must be a JSON object');
    END IF;

    SELECT p.problem INTO problem
    FROM jsonb_each(item) f, LATERAL (SELECT CASE
        WHEN f.key <> ALL (required) AND f.key <> ALL (optional)
            THEN format('%s is no argument of publish; the keys are %s',
                        to_json(left(f.key, 64)), array_to_string(required || optional, ', '))
        WHEN f.key IN ('payload', 'metadata', 'actor_metadata') OR f.value = 'null' THEN NULL
        WHEN jsonb_typeof(f.value) NOT IN ('string', 'number') THEN f.key || ' must be a string or a number'
        WHEN f.key IN ('event_version', 'causation_id', 'expected_seq') THEN CASE
            WHEN f.value #>> '{}' !~ '^-?[0-9]{1,19}([.]0)?$' THEN f.key || ' must be a whole number'
            WHEN abs((f.value #>> '{}')::numeric) > CASE f.key WHEN 'event_version' THEN 2147483647 ELSE 9223372036854775807 END
                THEN f.key || ' is too large'
        END
        WHEN f.key = 'occurred_at'
         AND f.value #>> '{}' !~* '^[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}(:[0-9]{2}([.][0-9]+)?)? ?(Z|UTC|[+-][0-9]{2}(:?[0-9]{2})?)$'
            THEN 'occurred_at must be a date and time with its offset, such as 2026-01-31T09:30:00Z; other forms are ambiguous'
    END) p (problem)
    WHERE p.problem IS NOT NULL
    LIMIT 1;
    IF problem IS NOT NULL THEN
        PERFORM outboxd.refuse('invalid_argument', place || problem);
    END IF;

    IF item ? 'occurred_at' THEN
        BEGIN
            occurred := item ->> 'occurred_at';
        EXCEPTION WHEN data_exception THEN
            PERFORM outboxd.refuse('invalid_argument', place || 'occurred_at is no real date and time');
        END;
    END IF;

    RETURN outboxd.prepare_event(ROW(
        NULL, outboxd.parse_uid(item ->> 'uid', place), item ->> 'event_type', (item ->> 'event_version')::numeric,
        item ->> 'aggregate_type', item ->> 'aggregate_id', (item ->> 'expected_seq')::numeric, item ->> 'tenant_id',
        item ->> 'tier', item ->> 'direction', NULL, item ->> 'actor_type', item ->> 'actor_id', item ->> 'actor_name',
        nullif(item -> 'actor_metadata', 'null'), item ->> 'source', item ->> 'request_id', item ->> 'idempotency_key',
        item ->> 'correlation_id', (item ->> 'causation_id')::numeric, item ->> 'traceparent', item -> 'payload',
        nullif(item -> 'metadata', 'null'), occurred, NULL, NULL, NULL
    )::outboxd.events, place, is_own);
END $$;

CREATE OR REPLACE FUNCTION outboxd.append_many(events jsonb, is_own boolean) RETURNS SETOF bigint
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET enable_bitmapscan = off SET enable_sort = off SET jit = off AS $$
DECLARE
    batch    outboxd.events[] := '{}';
    appended outboxd.events[];
    next     integer := 1;
    place    text;
    keyed    record;
    starts   boolean := events @? '$[*] ? (exists(@.start_task) || exists(@.start_flow))';
BEGIN
    IF jsonb_typeof(events) IS DISTINCT FROM 'array' THEN
        PERFORM outboxd.refuse('invalid_argument', 'events must be a JSON array of objects');
    END IF;
    batch := ARRAY(SELECT outboxd.event_from_json(a.item, format('events[%s]: ', a.n - 1), is_own)
                   FROM jsonb_array_elements(events) WITH ORDINALITY a (item, n));

    -- In sorted order, so that two calls cannot deadlock.
    INSERT INTO outboxd.aggregates
    SELECT DISTINCT e.aggregate_type, e.aggregate_id FROM unnest(batch) e ORDER BY 1, 2
    ON CONFLICT ON CONSTRAINT aggregates_pkey DO UPDATE SET aggregate_id = excluded.aggregate_id WHERE false;

    -- From here on, an event whose idempotency key is known is a repeat by its uid.
    FOR keyed IN
        WITH wanted AS MATERIALIZED (
            SELECT n::integer, outboxd.idempotency_digest(e) AS digest, (e).uid
            FROM (SELECT unnest(batch) AS e, generate_subscripts(batch, 1) AS n) b WHERE (e).idempotency_key IS NOT NULL
        ), firsts AS (
            INSERT INTO outboxd.idempotency_keys AS k (digest, uid)
            SELECT DISTINCT ON (digest) digest, uid FROM wanted ORDER BY digest, n
            ON CONFLICT (digest) DO UPDATE SET digest = k.digest
            RETURNING k.digest, k.uid
        )
        SELECT * FROM (
            SELECT n, uid AS own, first_value(uid) OVER (PARTITION BY digest ORDER BY n) AS uid
            FROM (SELECT * FROM wanted UNION ALL SELECT 0, * FROM firsts) x
        ) y WHERE uid <> own
    LOOP
        batch[keyed.n].uid := keyed.uid;
    END LOOP;

    PERFORM outboxd.begin_append();
    WITH fresh AS (
        SELECT DISTINCT ON (e.uid) e.* FROM unnest(batch) WITH ORDINALITY e
        WHERE (SELECT true FROM outboxd.events x WHERE x.uid = e.uid) IS NULL
        ORDER BY e.uid, e.ordinality
    ), numbered AS (
        SELECT f.*, coalesce((SELECT seq FROM outboxd.last_seq(f.aggregate_type, f.aggregate_id)), 0)
                    + row_number() OVER (PARTITION BY f.aggregate_type, f.aggregate_id ORDER BY f.ordinality) AS seq
        FROM fresh f
        ORDER BY f.ordinality
    ), inserted AS (
        INSERT INTO outboxd.events AS x
        SELECT nextval('outboxd.event_ids'), uid, event_type, event_version, aggregate_type, aggregate_id, seq,
               tenant_id, tier, direction, pool, actor_type, actor_id, actor_name, actor_metadata, source, request_id,
               idempotency_key, correlation_id, causation_id, traceparent, payload, metadata, occurred_at,
               clock_timestamp(), size_bytes, causation_depth
        FROM numbered
        ON CONFLICT DO NOTHING
        RETURNING x
    )
    SELECT array_agg(i.x ORDER BY (i.x).event_id) INTO appended FROM inserted i;

    -- `appended` is `batch` without its repeats, in the same order. A refusal here undoes the insert.
    FOR i IN 1..cardinality(batch) LOOP
        place := 'events[' || i - 1 || ']: ';
        IF appended[next].uid = batch[i].uid THEN
            IF batch[i].aggregate_seq <> appended[next].aggregate_seq - 1 THEN
                PERFORM outboxd.refuse_seq(batch[i].aggregate_seq, appended[next].aggregate_seq - 1, place);
            END IF;
            IF starts THEN
                PERFORM outboxd.start_work(appended[next].event_id, events -> i - 1 ->> 'start_task', events -> i - 1 ->> 'start_flow');
            END IF;
            RETURN NEXT appended[next].event_id;
            next := next + 1;
        ELSE
            RETURN NEXT coalesce(outboxd.repeated_event(batch[i], place), outboxd.fail_conflict());
        END IF;
    END LOOP;
    PERFORM outboxd.fan_out(appended);
END $$;

CREATE OR REPLACE FUNCTION outboxd.publish_many(events jsonb) RETURNS SETOF bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY SELECT * FROM outboxd.append_many(events, false);
END $$;

-- For the events that workers publish.
CREATE OR REPLACE FUNCTION outboxd.publish_own(events jsonb) RETURNS SETOF bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY SELECT * FROM outboxd.append_many(events, true);
END $$;
