-- Publishing many events in one call. Each is a JSON object, whose keys are the arguments of publish.

-- Reads a JSON string or number as a whole number, which may be written like 7 or 7.0.
CREATE OR REPLACE FUNCTION outboxd.parse_whole_number(value text, largest bigint, label text) RETURNS bigint
LANGUAGE plpgsql AS $$
BEGIN
    IF value !~ '^-?[0-9]{1,19}([.]0)?$' THEN
        PERFORM outboxd.refuse('invalid_argument', label || ' must be a whole number');
    ELSIF abs(value::numeric) > largest THEN
        PERFORM outboxd.refuse('invalid_argument', label || ' is too large');
    END IF;
    RETURN value::numeric;
END $$;

-- Refuses a time unless it exists, and means the same whatever the session's TimeZone and DateStyle are.
CREATE OR REPLACE FUNCTION outboxd.check_time(value text, label text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF value !~* ('^[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}(:[0-9]{2}([.][0-9]+)?)?'
                  || ' ?(Z|UTC|[+-][0-9]{2}(:?[0-9]{2})?)$') THEN
        PERFORM outboxd.refuse('invalid_argument', label ||
            ' must be a date and time with its offset, such as 2026-01-31T09:30:00Z; other forms are ambiguous');
    END IF;
    BEGIN
        PERFORM value::timestamptz;
    EXCEPTION WHEN data_exception THEN
        PERFORM outboxd.refuse('invalid_argument', label || ' is no real date and time');
    END;
END $$;

-- Reads one element of the array, and checks it as publish would. Anything that JSON leaves ambiguous is refused.
CREATE OR REPLACE FUNCTION outboxd.parse_event(item jsonb, place text, is_own boolean) RETURNS outboxd.events
LANGUAGE plpgsql AS $$
DECLARE
    fields jsonb;
    field  record;
    number bigint;
    e      outboxd.events;
BEGIN
    IF jsonb_typeof(item) <> 'object' THEN
        PERFORM outboxd.refuse('invalid_argument', place || 'an event must be a JSON object');
    END IF;
    -- The payload may be large, so it is kept out of the work below.
    fields := item - 'payload';

    -- The query passes over the fields that need no check: JSON for JSON, a string or a number for text, and null.
    FOR field IN
        SELECT f.key, f.value, argument.type
        FROM jsonb_each(fields) f, LATERAL (SELECT outboxd.publish_arguments()::jsonb ->> f.key) argument (type)
        WHERE CASE
            WHEN argument.type IS NULL THEN true
            WHEN argument.type IN ('text', 'anycompatible')
                THEN jsonb_typeof(f.value) NOT IN ('string', 'number', 'null')
            ELSE argument.type <> 'jsonb' AND f.value <> 'null'
        END
    LOOP
        IF field.type IS NULL THEN
            PERFORM outboxd.refuse('invalid_argument', format(
                '%s%s is no argument of publish; the keys are %s', place, to_json(left(field.key, 64)),
                array_to_string(ARRAY(SELECT json_object_keys(outboxd.publish_arguments())), ', ')));
        ELSIF jsonb_typeof(field.value) NOT IN ('string', 'number') THEN
            PERFORM outboxd.refuse('invalid_argument', place || field.key || ' must be a string or a number');
        ELSIF field.type IN ('integer', 'bigint') THEN
            number := outboxd.parse_whole_number(
                field.value #>> '{}', CASE field.type WHEN 'integer' THEN 2147483647 ELSE 9223372036854775807 END,
                place || field.key);
            fields := fields || jsonb_build_object(field.key, number);
        ELSIF field.type = 'timestamp with time zone' THEN
            PERFORM outboxd.check_time(field.value #>> '{}', place || field.key);
        END IF;
    END LOOP;

    -- Each field goes to the column of its name. The uid is read apart, because it may be a ULID.
    e := jsonb_populate_record(e, fields - 'uid');
    e.uid := outboxd.parse_uid(fields ->> 'uid', place);
    e.payload := item -> 'payload';
    IF (fields ->> 'expected_seq')::bigint < 0 THEN
        PERFORM outboxd.refuse_negative_seq(place);
    END IF;
    RETURN outboxd.prepare_event(e, place, is_own);
END $$;

-- Gives an event its place in the ledger and in its aggregate.
CREATE OR REPLACE FUNCTION outboxd.number_event(e outboxd.events, seq bigint) RETURNS outboxd.events
LANGUAGE plpgsql AS $$
BEGIN
    e.event_id := nextval('outboxd.event_ids');
    e.recorded_at := clock_timestamp();
    e.aggregate_seq := seq;
    RETURN e;
END $$;

-- Does what publish does, for a whole array, in a few statements. Returns an event_id for each element, in order.
CREATE OR REPLACE FUNCTION outboxd.append_many(events jsonb, is_own boolean) RETURNS SETOF bigint
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET enable_bitmapscan = off SET enable_sort = off SET jit = off AS $$
DECLARE
    batch         outboxd.events[];
    -- The batch without its repeats, in the same order.
    appended      outboxd.events[];
    next_appended integer := 1;
    repeat        record;
    item          jsonb;
    expected_seq  bigint;
    -- Whether any event has an argument that is acted on rather than stored.
    has_options   boolean :=
        events @? '$[*] ? (exists(@.expected_seq) || exists(@.start_task) || exists(@.start_flow))';
BEGIN
    IF jsonb_typeof(events) IS DISTINCT FROM 'array' THEN
        PERFORM outboxd.refuse('invalid_argument', 'events must be a JSON array of objects');
    END IF;
    batch := ARRAY(SELECT outboxd.parse_event(a.item, format('events[%s]: ', a.n - 1), is_own)
                   FROM jsonb_array_elements(events) WITH ORDINALITY a (item, n));

    -- The aggregates are locked in sorted order, so that two calls cannot deadlock.
    INSERT INTO outboxd.aggregates
    SELECT DISTINCT e.aggregate_type, e.aggregate_id FROM unnest(batch) e ORDER BY 1, 2
    ON CONFLICT ON CONSTRAINT aggregates_pkey DO UPDATE SET aggregate_id = excluded.aggregate_id WHERE false;

    -- An event whose idempotency key is known, from the table or from earlier in the batch, gets the uid of the first
    -- event with that key. From here on, it is a repeat by its uid.
    FOR repeat IN
        WITH keyed AS MATERIALIZED (
            SELECT n::integer, outboxd.idempotency_digest(e) AS digest, (e).uid
            FROM (SELECT unnest(batch) AS e, generate_subscripts(batch, 1) AS n) b
            WHERE (e).idempotency_key IS NOT NULL
        ), stored AS (
            INSERT INTO outboxd.idempotency_keys AS k (digest, uid)
            SELECT DISTINCT ON (digest) digest, uid FROM keyed ORDER BY digest, n
            ON CONFLICT (digest) DO UPDATE SET digest = k.digest
            RETURNING k.digest, k.uid
        )
        SELECT * FROM (
            SELECT n, uid AS own_uid, first_value(uid) OVER (PARTITION BY digest ORDER BY n) AS first_uid
            FROM (SELECT * FROM keyed UNION ALL SELECT 0, * FROM stored) every_use
        ) compared
        WHERE first_uid <> own_uid
    LOOP
        batch[repeat.n].uid := repeat.first_uid;
    END LOOP;

    PERFORM outboxd.begin_append();
    WITH new_events AS (
        SELECT DISTINCT ON ((e).uid) e, n, (e).aggregate_type, (e).aggregate_id
        FROM (SELECT unnest(batch) AS e, generate_subscripts(batch, 1) AS n) b
        WHERE (SELECT true FROM outboxd.events x WHERE x.uid = (e).uid) IS NULL
        ORDER BY (e).uid, n
    ), in_order AS (
        SELECT f.e, coalesce((SELECT seq FROM outboxd.last_seq(f.aggregate_type, f.aggregate_id)), 0)
                    + row_number() OVER (PARTITION BY f.aggregate_type, f.aggregate_id ORDER BY f.n) AS seq
        FROM new_events f
        ORDER BY f.n
    ), inserted AS (
        INSERT INTO outboxd.events AS x
        SELECT numbered.* FROM in_order, outboxd.number_event(in_order.e, in_order.seq) numbered
        ON CONFLICT DO NOTHING
        RETURNING x
    )
    SELECT array_agg(i.x ORDER BY (i.x).event_id) INTO appended FROM inserted i;

    -- This walks the batch and the appended events side by side. An error here undoes the insert.
    FOR i IN 1..cardinality(batch) LOOP
        IF appended[next_appended].uid = batch[i].uid THEN
            IF has_options THEN
                item := events -> (i - 1);
                expected_seq := (item ->> 'expected_seq')::numeric;
                IF expected_seq <> appended[next_appended].aggregate_seq - 1 THEN
                    PERFORM outboxd.refuse_seq(
                        expected_seq, appended[next_appended].aggregate_seq - 1, format('events[%s]: ', i - 1));
                END IF;
                IF coalesce(item ->> 'start_task', item ->> 'start_flow') IS NOT NULL THEN
                    PERFORM outboxd.start_work(
                        appended[next_appended].event_id, item ->> 'start_task', item ->> 'start_flow');
                END IF;
            END IF;
            RETURN NEXT appended[next_appended].event_id;
            next_appended := next_appended + 1;
        ELSE
            RETURN NEXT coalesce(
                outboxd.repeated_event(batch[i], format('events[%s]: ', i - 1)), outboxd.fail_conflict());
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
