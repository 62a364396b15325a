-- Storing subscriptions, and their filters.

-- Parses a filter as jsonpath, or raises invalid_filter.
CREATE OR REPLACE FUNCTION outboxd.parse_filter(filter text) RETURNS jsonpath
LANGUAGE plpgsql STRICT AS $$
DECLARE
    parsed jsonpath;
    bare   text;
BEGIN
    BEGIN
        parsed := filter::jsonpath;
    EXCEPTION WHEN OTHERS THEN
        PERFORM outboxd.refuse('invalid_filter', SQLERRM);
    END;
    -- PostgreSQL prints a variable as $"name". Strings are emptied first, as they may hold anything.
    bare := regexp_replace(parsed::text, E'"(\\\\.|[^"\\\\])*"', '""', 'g');
    IF bare LIKE '%$""%' THEN
        PERFORM outboxd.refuse('invalid_filter', 'a filter has no variables; write $.name for a field of the payload');
    ELSIF bare NOT LIKE '%$%' THEN
        PERFORM outboxd.refuse('invalid_filter', 'it never looks at the payload; write $.name for a field of it');
    END IF;
    RETURN parsed;
END $$;

-- Returns 'match', 'skip', or why the filter could not be evaluated. jsonpath's silent mode does not hide every
-- error, and a filter must never fail a publish, so the rest are caught here.
CREATE OR REPLACE FUNCTION outboxd.apply_filter(filter jsonpath, payload jsonb) RETURNS text
LANGUAGE plpgsql STABLE STRICT SET timezone = 'UTC' AS $$
BEGIN
    RETURN CASE WHEN jsonb_path_query_first_tz(payload, filter, '{}', true) NOT IN ('false', 'null')
                THEN 'match' ELSE 'skip' END;
EXCEPTION WHEN OTHERS THEN
    RETURN format('the filter could not be evaluated on this payload (SQLSTATE %s)', SQLSTATE);
END $$;

-- The trigger function that derives a subscription's destination and patterns, and files it in `routes`.
--
-- `routes` spares a publish from testing every subscription. A glob without * is filed under itself. One with literal
-- leading segments is filed under those ('order.eu.'), and any other under '*'.
CREATE OR REPLACE FUNCTION outboxd.index_subscription() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off AS $$
BEGIN
    NEW.destination := outboxd.destination_of(NEW.dispatch_type, NEW.target);
    NEW.patterns := ARRAY(SELECT outboxd.glob_to_like(glob) FROM unnest(NEW.events) glob);
    DELETE FROM outboxd.routes WHERE subscription_id = NEW.id;
    IF NEW.enabled AND NEW.removed_at IS NULL THEN
        INSERT INTO outboxd.routes
        SELECT DISTINCT
               CASE WHEN strpos(glob, '*') = 0 THEN glob ELSE coalesce(substring(glob FROM '^[^*]*[.]'), '*') END,
               coalesce(NEW.tenant_id, ''), NEW.id
        FROM unnest(NEW.events) glob;
    END IF;
    RETURN NEW;
END $$;

-- Raises the revision, which is how the workers of schema 19 learn that they must read the definitions again. The row
-- lock also makes the caller the only one that changes definitions until it commits.
CREATE OR REPLACE FUNCTION outboxd.revise_definitions() RETURNS bigint
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
BEGIN ATOMIC
    UPDATE outboxd.settings SET revision = revision + 1 RETURNING revision;
END;

-- Stores a subscription that was made at run time, and returns whether it did. With is_new it adds one, if the name
-- is free. Otherwise it changes or removes the one of that name.
CREATE OR REPLACE FUNCTION outboxd.put_subscription(s outboxd.subscriptions, is_new boolean) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF is_new THEN
        -- A removed subscription keeps its row for its backlog. It is renamed to free the name, and the new name cannot
        -- clash with a user's, because those hold no space.
        UPDATE outboxd.subscriptions x SET name = format('%s (%s)', x.name, x.id)
        WHERE x.name = s.name AND x.removed_at IS NOT NULL;
        INSERT INTO outboxd.subscriptions (
            name, enabled, events, tenant_id, filter, dispatch_type, target, map, delay, ordered,
            dedupe, on_dead, from_config, max_attempts)
        VALUES (s.name, s.enabled, s.events, s.tenant_id, s.filter, s.dispatch_type, s.target, s.map, s.delay,
                s.ordered, s.dedupe, 'block', false,
                coalesce((SELECT d.max_attempts FROM outboxd.destinations d
                          WHERE d.destination = outboxd.destination_of(s.dispatch_type, s.target)),
                         (SELECT x.max_attempts FROM outboxd.settings x)))
        ON CONFLICT (name) DO NOTHING;
    ELSE
        UPDATE outboxd.subscriptions x
        SET enabled = s.enabled, events = s.events, filter = s.filter, removed_at = s.removed_at
        WHERE x.name = s.name AND NOT x.from_config AND x.removed_at IS NULL;
    END IF;
    RETURN FOUND;
END $$;
