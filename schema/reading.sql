-- Finding events, at a cost that does not grow with the ledger.

-- The id of the last event recorded before a moment, or 0. It is a binary search over the ids, so that publishers
-- need not maintain an index on the time.
CREATE OR REPLACE FUNCTION outboxd.event_id_before(moment timestamptz) RETURNS bigint
LANGUAGE plpgsql STABLE STRICT SET enable_seqscan = off AS $$
DECLARE
    low    bigint := 0;
    high   bigint := (SELECT max(event_id) FROM outboxd.events);
    middle bigint;
    probe  record;
BEGIN
    WHILE low < high LOOP
        middle := high - (high - low) / 2;
        SELECT event_id, recorded_at INTO probe FROM outboxd.events WHERE event_id >= middle ORDER BY event_id LIMIT 1;
        IF probe.recorded_at < moment THEN
            low := probe.event_id;
        ELSE
            high := middle - 1;
        END IF;
    END LOOP;
    RETURN low;
END $$;

-- Narrows a range of ids to a window of time. It leaves a second to spare on each side, because two publishers may
-- take their ids in one order and read the clock in the other.
CREATE OR REPLACE FUNCTION outboxd.narrow_to_window(
    INOUT after_id bigint, INOUT through_id bigint, since timestamptz, until timestamptz)
LANGUAGE sql STABLE
RETURN (greatest(after_id, outboxd.event_id_before(since - interval '1 second')),
        least(through_id, outboxd.event_id_before(until + interval '1 second')));

-- An aggregate's last aggregate_seq as of an event id, or 0. The sequence has no gaps, so a binary search finds it.
CREATE OR REPLACE FUNCTION outboxd.seq_as_of(of_type text, of_id text, as_of bigint) RETURNS bigint
LANGUAGE plpgsql STABLE SET enable_seqscan = off AS $$
DECLARE
    low    bigint := 0;
    high   bigint := (SELECT max(aggregate_seq) FROM outboxd.events
                      WHERE aggregate_type = of_type AND aggregate_id = of_id);
    middle bigint := high;
BEGIN
    WHILE low < high AND as_of > 0 LOOP
        IF (SELECT event_id FROM outboxd.events
            WHERE aggregate_type = of_type AND aggregate_id = of_id AND aggregate_seq = middle) <= as_of
        THEN
            low := middle;
        ELSE
            high := middle - 1;
        END IF;
        middle := high - (high - low) / 2;
    END LOOP;
    RETURN low;
END $$;

-- The event types in the ledger that match a glob. It costs one index lookup for each type that starts as the glob
-- does.
CREATE OR REPLACE FUNCTION outboxd.types_like(glob text) RETURNS SETOF text
LANGUAGE plpgsql STABLE SET enable_seqscan = off AS $$
DECLARE
    prefix text := split_part(glob, '*', 1);
    name   text := (SELECT min(event_type) FROM outboxd.events WHERE event_type >= prefix AND event_type <> '');
BEGIN
    WHILE starts_with(name, prefix) LOOP
        IF name LIKE outboxd.glob_to_like(glob) THEN
            RETURN NEXT name;
        END IF;
        EXIT WHEN prefix = glob;
        name := (SELECT min(event_type) FROM outboxd.events WHERE event_type > name AND event_type <> '');
    END LOOP;
END $$;

-- The ids of the first (or, with newest_first, the last) max_count matching events in (after_id, through_id].
-- The array is in no particular order.
--
-- Left to itself, the planner assumes that matches are spread evenly, and so reads the whole ledger for a rare one.
-- This function chooses the index instead, with an ORDER BY that only one index can serve. It compares with `= ANY`
-- because after a plain `=` the planner would drop that column from the ORDER BY.
CREATE OR REPLACE FUNCTION outboxd.find_event_ids(
    after_id bigint, through_id bigint, max_count integer, newest_first boolean, event_types text, tenant_id text,
    aggregate_type text, aggregate_id text, metadata jsonb,
    correlation_id text DEFAULT NULL, since timestamptz DEFAULT NULL, until timestamptz DEFAULT NULL
) RETURNS bigint[]
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off
SET enable_incremental_sort = off SET max_parallel_workers_per_gather = 0 SET jit = off AS $$
DECLARE
    matches CONSTANT text := 'SELECT e.event_id FROM outboxd.events e WHERE e.event_id > $1 AND e.event_id <= $2
        AND ($4 IS NULL OR e.event_type LIKE $4) AND ($5 IS NULL OR e.tenant_id = ANY (ARRAY[$5]))
        AND ($6 IS NULL OR e.aggregate_type = $6) AND ($7 IS NULL OR e.aggregate_id = $7)
        AND ($8 IS NULL OR e.metadata @> $8) AND ($9 IS NULL OR e.correlation_id = ANY (ARRAY[$9]))
        AND ($10 IS NULL OR e.recorded_at >= $10) AND ($11 IS NULL OR e.recorded_at < $11)';
    way     CONSTANT text := CASE WHEN newest_first THEN 'DESC' ELSE 'ASC' END;
    queries text[];
    query   text;
    edge    bigint;
    ids     bigint[] := '{}';
    more    bigint[];
BEGIN
    SELECT * INTO after_id, through_id
    FROM outboxd.narrow_to_window(
        greatest(after_id, 0),
        least(through_id, (SELECT coalesce(max(event_id), 0) FROM outboxd.events)),
        since, until);
    IF after_id >= through_id THEN
        RETURN ids;
    ELSIF aggregate_type IS NOT NULL AND aggregate_id IS NOT NULL THEN
        queries := ARRAY[format(
            '%s AND e.aggregate_seq > %s AND e.aggregate_seq <= %s ORDER BY e.aggregate_seq %s LIMIT $3',
            matches,
            outboxd.seq_as_of(aggregate_type, aggregate_id, after_id),
            outboxd.seq_as_of(aggregate_type, aggregate_id, through_id),
            way)];
    ELSIF coalesce(correlation_id, tenant_id) IS NOT NULL THEN
        queries := ARRAY[format('%1$s ORDER BY e.%2$s %3$s, e.event_id %3$s LIMIT $3',
            matches, CASE WHEN correlation_id IS NULL THEN 'tenant_id' ELSE 'correlation_id' END, way)];
    ELSIF event_types IS NOT NULL THEN
        -- Two queries. The first reads a short range of ids, which is enough to fill the page if the types are common.
        -- The second reads the rest, each type from its own part of the index on event_type.
        edge := least(through_id - after_id, max_count * 10::bigint);
        edge := CASE WHEN newest_first THEN through_id - edge ELSE after_id + edge END;
        queries := ARRAY[
            format('%s AND e.event_id %s %s ORDER BY e.event_id %s LIMIT $3',
                   matches, CASE WHEN newest_first THEN '>' ELSE '<=' END, edge, way),
            format('SELECT x.event_id FROM outboxd.types_like($12) t (name), LATERAL (
                        %1$s AND e.event_id %2$s %3$s AND e.event_type = ANY (ARRAY[t.name]) AND e.event_type <> ''''
                        ORDER BY e.event_type %4$s, e.event_id %4$s LIMIT $3) x
                    ORDER BY 1 %4$s LIMIT $3', matches, CASE WHEN newest_first THEN '<=' ELSE '>' END, edge, way)];
    ELSE
        queries := ARRAY[format('%s ORDER BY e.event_id %s LIMIT $3', matches, way)];
    END IF;

    FOREACH query IN ARRAY queries LOOP
        EXIT WHEN cardinality(ids) = max_count;
        EXECUTE format('SELECT ARRAY(%s)', query) INTO more
        USING after_id, through_id, max_count - cardinality(ids), outboxd.glob_to_like(event_types), tenant_id,
              aggregate_type, aggregate_id, metadata, correlation_id, since, until, event_types;
        ids := ids || more;
    END LOOP;
    RETURN ids;
END $$;

-- The public way to read the ledger in order. It never returns an event while one with a smaller id may still commit.
CREATE OR REPLACE FUNCTION outboxd.read_events(
    after_event_id bigint,
    max_count      integer,
    event_types    text DEFAULT NULL,
    tenant_id      text DEFAULT NULL,
    aggregate_type text DEFAULT NULL,
    aggregate_id   text DEFAULT NULL,
    metadata       jsonb DEFAULT NULL
) RETURNS SETOF outboxd.events
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET enable_bitmapscan = off SET enable_sort = off SET jit = off AS $$
#variable_conflict use_variable
DECLARE
    settled bigint := outboxd.settled_event_id();
    ids     bigint[];
BEGIN
    IF max_count IS NULL OR max_count < 1 THEN
        PERFORM outboxd.refuse('invalid_argument', 'max_count must be 1 or more');
    ELSIF num_nonnulls(event_types, tenant_id, aggregate_type, aggregate_id, metadata) = 0 THEN
        RETURN QUERY
        SELECT * FROM outboxd.events e
        WHERE e.event_id > coalesce(after_event_id, 0) AND e.event_id <= settled
        ORDER BY e.event_id LIMIT max_count;
    ELSE
        ids := outboxd.find_event_ids(
            after_event_id, settled, max_count, false, event_types, tenant_id, aggregate_type, aggregate_id, metadata);
        RETURN QUERY SELECT * FROM outboxd.events e WHERE e.event_id = ANY (ids) ORDER BY e.event_id;
    END IF;
END $$;
