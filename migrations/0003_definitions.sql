-- What `outboxd apply` writes. Publishers only read these tables. No URL or secret is stored.

CREATE TABLE outboxd.settings (
    only_row           boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    max_fanout         integer NOT NULL,
    max_attempts       integer NOT NULL,
    notify             boolean NOT NULL,
    retention          interval NOT NULL,
    max_causation_depth integer NOT NULL DEFAULT 12,
    require_declared   boolean NOT NULL DEFAULT false,
    require_tenant     boolean NOT NULL DEFAULT false,
    -- In lower case.
    forbidden_keys     text[] NOT NULL DEFAULT '{}',
    idempotency_window interval NOT NULL DEFAULT '24 hours',
    -- Rises with every change to a subscription or an endpoint, and each new flow. A worker claims only with the current one in hand.
    revision           bigint NOT NULL DEFAULT 1,
    -- Live consumers keep this in the future. Without any, publishers are spared the notification.
    followed_until     timestamptz NOT NULL DEFAULT '-infinity'
);
INSERT INTO outboxd.settings (max_fanout, max_attempts, notify, retention) VALUES (8, 10, true, '168 hours');

-- A program runs on a later schema than its own, unless its own is older than this. A migration that earlier programs
-- cannot work with raises it, and the revision too, so that those still running look before they claim again.
CREATE VIEW outboxd.compatibility AS SELECT 1::bigint AS oldest_version;

CREATE TABLE outboxd.destinations (
    -- The kind and the name: webhook:billing.
    destination     text COLLATE "C" PRIMARY KEY,
    max_attempts    integer,
    -- False for a row that only carries state, such as that of an endpoint that was never applied.
    from_config     boolean NOT NULL DEFAULT false,
    disabled_at     timestamptz,
    disabled_reason text,
    paused_at       timestamptz,
    -- The destination asked for a break.
    throttled_until timestamptz
);

CREATE TABLE outboxd.paused_pools (
    pool      text COLLATE "C" PRIMARY KEY,
    paused_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE outboxd.subscriptions (
    id            bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name          text NOT NULL UNIQUE,
    enabled       boolean NOT NULL,
    events        text[] NOT NULL,
    tenant_id     text COLLATE "C",
    filter        jsonpath,
    dispatch_type text NOT NULL,
    target        jsonb NOT NULL,
    -- NULL: the default for the dispatch type.
    pool          text,
    -- json, not jsonb: the order of its keys is the user's.
    map           json,
    delay         interval NOT NULL,
    retry         jsonb,
    ordered       boolean NOT NULL,
    dedupe        boolean NOT NULL DEFAULT false,
    -- block or skip.
    on_dead       text NOT NULL,
    max_attempts  integer NOT NULL,
    from_config   boolean NOT NULL,
    created_at    timestamptz NOT NULL DEFAULT now(),
    -- A removed subscription keeps its row, so that its backlog is still sent through its map.
    removed_at    timestamptz,
    -- Derived by the trigger below.
    destination   text COLLATE "C" NOT NULL,
    patterns      text[] NOT NULL
);

CREATE VIEW outboxd.event_subscriptions AS
SELECT id, name, enabled, events, tenant_id, filter, dispatch_type, target, pool, map, delay, retry,
       max_attempts, ordered, on_dead, dedupe, created_at
FROM outboxd.subscriptions
WHERE removed_at IS NULL;

-- The index that spares a publish from testing every subscription. A glob is filed under itself if it has
-- no *, else under its literal leading segments ('order.eu.'), else under '*'.
CREATE TABLE outboxd.routes (
    key             text COLLATE "C",
    -- '' for every tenant.
    tenant          text COLLATE "C",
    subscription_id bigint,
    PRIMARY KEY (key, tenant, subscription_id)
);
CREATE INDEX ON outboxd.routes (subscription_id);

-- The leading segments of an event type: 'a.', 'a.b.' and so on.
CREATE FUNCTION outboxd.prefixes_of(event_type text) RETURNS text[]
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    segments text[] := string_to_array(event_type, '.');
    prefixes text[];
BEGIN
    FOR n IN 1..cardinality(segments) - 1 LOOP
        prefixes[n] := array_to_string(segments[:n], '.') || '.';
    END LOOP;
    RETURN prefixes;
END $$;

-- The destination that a target names, or a refusal.
CREATE FUNCTION outboxd.destination_of(dispatch_type text, target jsonb) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    kind text[] := CASE dispatch_type
        WHEN 'webhook_delivery' THEN ARRAY['webhook', 'endpoint']
        WHEN 'task' THEN ARRAY['task', 'task_name']
        WHEN 'connector_push' THEN ARRAY['connector', 'connector']
        WHEN 'flow_run' THEN ARRAY['flow', 'flow']
    END;
BEGIN
    IF kind IS NULL THEN
        PERFORM outboxd.refuse('invalid_dispatch',
            'dispatch_type must be webhook_delivery, task, connector_push or flow_run');
    ELSIF jsonb_typeof(target -> kind[2]) IS DISTINCT FROM 'string'
       OR octet_length(target ->> kind[2]) NOT BETWEEN 1 AND 255 THEN
        PERFORM outboxd.refuse('invalid_dispatch',
            format('target of a %s must be {"%s": NAME}, with a name of 1 to 255 bytes', dispatch_type, kind[2]));
    ELSIF octet_length(target::text) > 1048576 THEN
        PERFORM outboxd.refuse('invalid_dispatch', 'target is over 1 MiB');
    ELSIF jsonb_path_exists(target, 'strict $.**{33}') THEN
        PERFORM outboxd.refuse('invalid_dispatch', 'target is nested more than 32 deep');
    END IF;
    RETURN kind[1] || ':' || (target ->> kind[2]);
END $$;

-- The tasks that a program has pinned to a pool of its own. A subscription's pool goes first.
CREATE TABLE outboxd.task_pools (
    destination text COLLATE "C" PRIMARY KEY,
    pool        text NOT NULL
);

CREATE FUNCTION outboxd.default_pool(destination text, event_pool text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN destination = 'task:send_email' OR destination LIKE 'webhook:%' OR destination LIKE 'connector:%'
            THEN 'events_outbound' ELSE event_pool END;

CREATE FUNCTION outboxd.pinned_pool(task text) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT t.pool FROM outboxd.task_pools t WHERE t.destination = task);
END $$;

-- Where a dispatch goes, unless its subscription says.
CREATE FUNCTION outboxd.pool_of(destination text, event_pool text) RETURNS text
LANGUAGE sql STABLE
RETURN coalesce(CASE WHEN destination LIKE 'task:%' THEN outboxd.pinned_pool(destination) END,
                outboxd.default_pool(destination, event_pool));

-- Why a dispatch for an event this deep is held, if it is. Only flows and tasks publish, so only they close a loop.
CREATE FUNCTION outboxd.loop_hold(destination text, depth integer) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT format('its event has %s causes behind it, which is past ledger.max_causation_depth; is this a loop?', depth)
            FROM outboxd.settings s
            WHERE s.only_row AND depth > s.max_causation_depth
              AND (destination LIKE 'flow:%' OR destination LIKE 'task:%' AND destination <> 'task:send_email'));
END $$;

-- A filter as jsonpath, or a refusal.
CREATE FUNCTION outboxd.parse_filter(filter text) RETURNS jsonpath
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

CREATE FUNCTION outboxd.index_subscription() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off AS $$
BEGIN
    NEW.destination := outboxd.destination_of(NEW.dispatch_type, NEW.target);
    NEW.patterns := ARRAY(SELECT outboxd.glob_to_like(glob) FROM unnest(NEW.events) glob);
    DELETE FROM outboxd.routes WHERE subscription_id = NEW.id;
    IF NEW.enabled AND NEW.removed_at IS NULL THEN
        INSERT INTO outboxd.routes
        SELECT DISTINCT CASE WHEN strpos(glob, '*') = 0 THEN glob ELSE coalesce(substring(glob FROM '^[^*]*[.]'), '*') END,
               coalesce(NEW.tenant_id, ''), NEW.id
        FROM unnest(NEW.events) glob;
    END IF;
    RETURN NEW;
END $$;

CREATE TRIGGER index_subscription BEFORE INSERT OR UPDATE ON outboxd.subscriptions
    FOR EACH ROW EXECUTE FUNCTION outboxd.index_subscription();

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA outboxd FROM PUBLIC;
