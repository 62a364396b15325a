-- Dispatches: a small hot table of unfinished rows, an append-only history, and one view over both.

CREATE TABLE outboxd.dispatch_queue (
    -- A claim adds a second entry for each row here and in dispatch_queue_event, so their pages leave room for it.
    id              bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY WITH (fillfactor = 45),
    event_id        bigint NOT NULL,
    subscription_id bigint,
    created_at      timestamptz NOT NULL DEFAULT now(),
    next_attempt_at timestamptz NOT NULL,
    locked_at       timestamptz,
    -- Both are set exactly while the status is 'processing'. The token is the fence.
    lease_until     timestamptz,
    lease_token     bigint,
    -- Its place in the line of its destination and ordering key: 0 for the head, NULL if it is in no line.
    order_position  bigint,
    -- Becomes the webhook-id. It is random because a restored database hands out ids again.
    uid             uuid NOT NULL DEFAULT gen_random_uuid(),
    attempts        integer NOT NULL DEFAULT 0,
    max_attempts    integer NOT NULL,
    size_bytes      integer NOT NULL,
    expired_leases  integer NOT NULL DEFAULT 0,
    -- queued, processing, dead, held, or blocked: behind its key's head, which users see as queued.
    status          text COLLATE "C" NOT NULL,
    -- These three are the row's lane. The tenant is '' for a system event, and replay_lane() for a replayed one.
    pool            text COLLATE "C" NOT NULL,
    destination     text COLLATE "C" NOT NULL,
    tenant          text COLLATE "C" NOT NULL,
    dispatch_type   text NOT NULL,
    target          jsonb NOT NULL,
    ordering_key    text COLLATE "C",
    locked_by       text,
    last_error      text,
    -- What its attempts have achieved so far, such as who has a mail. Users see it as result.
    progress        jsonb,
    -- The real tenant of a replayed row.
    replayed_tenant text COLLATE "C",
    -- Of a flow's step. A flow_run that has them wakes its run, and any other row is the step's call. `input` is
    -- text, which keeps the order of a body's keys.
    run_id          bigint,
    step            text COLLATE "C",
    input           text
) WITH (
    -- Vacuum by the churn, not by the size of the backlog. Truncation would lock publishers out.
    autovacuum_vacuum_scale_factor = 0.01, autovacuum_vacuum_threshold = 10000,
    vacuum_index_cleanup = on, vacuum_truncate = off
);

-- In place of a tenant: the lane of all that is replayed to a destination, which gives way to its other lanes.
CREATE FUNCTION outboxd.replay_lane() RETURNS text
LANGUAGE sql IMMUTABLE
RETURN chr(1);

-- Holds only rows that may be claimed once they are due, lane by lane.
CREATE INDEX dispatch_queue_claim ON outboxd.dispatch_queue (pool, destination, tenant, next_attempt_at, id)
    WHERE status = 'queued';
CREATE INDEX dispatch_queue_leases ON outboxd.dispatch_queue (lease_until) WHERE status = 'processing';
-- Rows that another expired lease would end; see next_suspect.
CREATE INDEX dispatch_queue_suspects ON outboxd.dispatch_queue (id) WHERE expired_leases >= 2 AND status IN ('queued', 'processing');
CREATE INDEX dispatch_queue_stopped ON outboxd.dispatch_queue (status, pool, id) WHERE status IN ('dead', 'held');
CREATE INDEX dispatch_queue_event ON outboxd.dispatch_queue (event_id) WITH (fillfactor = 45);
CREATE INDEX dispatch_queue_steps ON outboxd.dispatch_queue (run_id, step) WHERE run_id IS NOT NULL;
CREATE INDEX dispatch_queue_lines ON outboxd.dispatch_queue (destination, ordering_key, order_position)
    WHERE order_position IS NOT NULL;

CREATE SEQUENCE outboxd.order_positions AS bigint CACHE 1;

-- Whoever adds a row to a key's line, or takes its head away, leaves a note here in the same transaction.
-- outboxd.advance_keys reads the notes, and alone makes heads.
CREATE TABLE outboxd.key_changes (
    destination  text COLLATE "C" NOT NULL,
    tenant       text COLLATE "C" NOT NULL,
    ordering_key text COLLATE "C" NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0.01, autovacuum_vacuum_threshold = 10000, vacuum_truncate = off);
CREATE INDEX ON outboxd.key_changes (destination, tenant);

CREATE TABLE outboxd.dispatch_history (
    id              bigint NOT NULL,
    event_id        bigint NOT NULL,
    subscription_id bigint,
    created_at      timestamptz NOT NULL,
    finished_at     timestamptz NOT NULL,
    next_attempt_at timestamptz NOT NULL,
    uid             uuid NOT NULL,
    attempts        integer NOT NULL,
    max_attempts    integer NOT NULL,
    -- sent or cancelled.
    status          text COLLATE "C" NOT NULL,
    pool            text COLLATE "C" NOT NULL,
    destination     text COLLATE "C" NOT NULL,
    tenant          text COLLATE "C" NOT NULL,
    dispatch_type   text NOT NULL,
    target          jsonb NOT NULL,
    ordering_key    text COLLATE "C",
    last_error      text,
    result          jsonb,
    -- Its rows of dispatch_failures, so that they go when it does.
    failures        jsonb,
    run_id          bigint,
    step            text COLLATE "C"
) PARTITION BY RANGE (finished_at);
CREATE INDEX ON outboxd.dispatch_history (id);
CREATE INDEX ON outboxd.dispatch_history (event_id);
CREATE INDEX ON outboxd.dispatch_history (tenant, id) WHERE tenant <> '';
CREATE INDEX ON outboxd.dispatch_history (status, id) WHERE status = 'cancelled';

-- Makes the history's partitions, one per UTC day, through the day after tomorrow.
-- ATTACH, unlike CREATE ... PARTITION OF, blocks no reader or writer.
CREATE FUNCTION outboxd.extend_history() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '2s' AS $$
DECLARE
    day  date;
    part text;
BEGIN
    FOR ahead IN 0..2 LOOP
        day := (now() AT TIME ZONE 'UTC')::date + ahead;
        part := 'dispatch_history_' || to_char(day, 'YYYYMMDD');
        CONTINUE WHEN to_regclass('outboxd.' || part) IS NOT NULL;
        LOCK TABLE ONLY outboxd.dispatch_history IN SHARE UPDATE EXCLUSIVE MODE;
        CONTINUE WHEN to_regclass('outboxd.' || part) IS NOT NULL;
        EXECUTE format('CREATE TABLE outboxd.%I (LIKE outboxd.dispatch_history)', part);
        EXECUTE format('ALTER TABLE outboxd.dispatch_history ATTACH PARTITION outboxd.%I FOR VALUES FROM (%L) TO (%L)',
                       part, to_char(day, 'YYYY-MM-DD "00:00+00"'), to_char(day + 1, 'YYYY-MM-DD "00:00+00"'));
    END LOOP;
END $$;
SELECT outboxd.extend_history();

-- The failed attempts of unfinished dispatches.
CREATE TABLE outboxd.dispatch_failures (
    dispatch_id bigint NOT NULL,
    attempt     integer NOT NULL,
    worker      text NOT NULL,
    claimed_at  timestamptz NOT NULL,
    failed_at   timestamptz NOT NULL DEFAULT now(),
    error       text NOT NULL,
    PRIMARY KEY (dispatch_id, claimed_at, attempt)
);

-- Removes a finished dispatch's failures, and gives them in the form that the history keeps.
CREATE FUNCTION outboxd.take_failures(finished_id bigint) RETURNS jsonb
LANGUAGE plpgsql SET enable_seqscan = off SET timezone = 'UTC' AS $$
DECLARE
    failures jsonb;
BEGIN
    WITH taken AS (
        DELETE FROM outboxd.dispatch_failures WHERE dispatch_id = finished_id
        RETURNING attempt, worker, claimed_at, failed_at, error
    )
    SELECT jsonb_agg(taken) INTO failures FROM taken;
    RETURN failures;
END $$;

CREATE VIEW outboxd.dispatch_attempts AS
SELECT dispatch_id, attempt, worker, claimed_at, failed_at, error FROM outboxd.dispatch_failures
UNION ALL
SELECT h.id, f.*
FROM outboxd.dispatch_history h,
     jsonb_to_recordset(h.failures) f (attempt integer, worker text, claimed_at timestamptz, failed_at timestamptz, error text)
WHERE h.failures IS NOT NULL;

CREATE VIEW outboxd.outbox_dispatches AS
SELECT id, event_id, dispatch_type, target, pool, CASE status WHEN 'blocked' THEN 'queued' ELSE status END AS status,
       attempts, max_attempts, next_attempt_at, locked_by, locked_at, last_error, progress AS result, ordering_key,
       uid, destination, nullif(coalesce(replayed_tenant, tenant), '') AS tenant_id, subscription_id, created_at,
       NULL::timestamptz AS finished_at, status = 'blocked' AS blocked, run_id, step
FROM outboxd.dispatch_queue
UNION ALL
SELECT id, event_id, dispatch_type, target, pool, status, attempts, max_attempts, next_attempt_at,
       NULL, NULL, last_error, result, ordering_key,
       uid, destination, nullif(tenant, ''), subscription_id, created_at, finished_at, false, run_id, step
FROM outboxd.dispatch_history;

CREATE FUNCTION outboxd.insert_dispatch() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    event record;
BEGIN
    SELECT e.pool, e.tenant_id, e.size_bytes, e.causation_depth INTO event
    FROM outboxd.events e WHERE e.event_id = NEW.event_id;
    IF NOT FOUND THEN
        PERFORM outboxd.refuse('invalid_dispatch', format('event_id %s is not in outboxd.events', coalesce(NEW.event_id::text, 'NULL')));
    ELSIF event.pool IS NULL THEN
        PERFORM outboxd.refuse('audit_event', format('event_id %s is an audit event, which is never dispatched', NEW.event_id));
    ELSIF num_nonnulls(NEW.id, NEW.pool, NEW.status, NEW.attempts, NEW.locked_by, NEW.locked_at, NEW.last_error,
                       NEW.result, NEW.uid, NEW.destination, NEW.tenant_id, NEW.subscription_id, NEW.created_at,
                       NEW.finished_at, NEW.blocked, NEW.run_id, NEW.step) > 0 THEN
        PERFORM outboxd.refuse('invalid_dispatch',
            'an insert may set only event_id, dispatch_type, target, next_attempt_at, max_attempts and ordering_key');
    ELSIF NEW.max_attempts < 1 THEN
        PERFORM outboxd.refuse('invalid_dispatch', 'max_attempts must be 1 or more');
    ELSIF NEW.next_attempt_at NOT BETWEEN '0001-01-01 00:00+00' AND '9999-12-31 23:59:59+00' THEN
        PERFORM outboxd.refuse('invalid_dispatch', 'next_attempt_at must be in the years 1 to 9999');
    ELSIF octet_length(NEW.ordering_key) NOT BETWEEN 1 AND 1024 THEN
        PERFORM outboxd.refuse('invalid_dispatch', 'ordering_key must be 1 to 1024 bytes');
    END IF;

    NEW.destination := outboxd.destination_of(NEW.dispatch_type, NEW.target);
    NEW.tenant_id := event.tenant_id;
    NEW.last_error := CASE WHEN event.causation_depth > 0 THEN outboxd.loop_hold(NEW.destination, event.causation_depth) END;
    NEW.status := CASE WHEN NEW.last_error IS NULL THEN 'queued' ELSE 'held' END;
    NEW.blocked := NEW.ordering_key IS NOT NULL;
    INSERT INTO outboxd.dispatch_queue AS q (
        event_id, dispatch_type, target, destination, ordering_key, order_position, status, pool, tenant, size_bytes,
        last_error, next_attempt_at, max_attempts)
    VALUES (
        NEW.event_id, NEW.dispatch_type, NEW.target, NEW.destination, NEW.ordering_key,
        CASE WHEN NEW.blocked THEN nextval('outboxd.order_positions') END,
        CASE WHEN NEW.blocked AND NEW.status = 'queued' THEN 'blocked' ELSE NEW.status END,
        outboxd.pool_of(NEW.destination, event.pool),
        coalesce(event.tenant_id, ''),
        event.size_bytes + octet_length(NEW.target::text), NEW.last_error,
        coalesce(NEW.next_attempt_at, clock_timestamp()),
        coalesce(NEW.max_attempts,
                 (SELECT d.max_attempts FROM outboxd.destinations d WHERE d.destination = NEW.destination),
                 (SELECT s.max_attempts FROM outboxd.settings s WHERE s.only_row)))
    RETURNING q.id, q.uid, q.pool, q.attempts, q.max_attempts, q.next_attempt_at, q.created_at
    INTO NEW.id, NEW.uid, NEW.pool, NEW.attempts, NEW.max_attempts, NEW.next_attempt_at, NEW.created_at;
    RETURN NEW;
END $$;

CREATE TRIGGER insert_dispatch INSTEAD OF INSERT ON outboxd.outbox_dispatches
    FOR EACH ROW EXECUTE FUNCTION outboxd.insert_dispatch();

-- Hints at new work. NOTIFY takes a global lock at commit, so of the transactions that commit together only
-- the one that wins a try-lock sends it; workers look again shortly after any hint, and so find the others.
-- The key changes every second, so a transaction that takes it early and stays open mutes nobody for long.
CREATE FUNCTION outboxd.announce(dispatch_type text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF pg_try_advisory_xact_lock(hashtext('outbox_new ' || dispatch_type),
                                 (date_part('epoch', clock_timestamp())::bigint % 86400)::integer) THEN
        PERFORM pg_notify('outbox_new', dispatch_type) FROM outboxd.settings s WHERE s.only_row AND s.notify;
    END IF;
END $$;

CREATE FUNCTION outboxd.announce_dispatch() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NEW.order_position IS NOT NULL THEN
        INSERT INTO outboxd.key_changes VALUES (NEW.destination, NEW.tenant, NEW.ordering_key);
    END IF;
    PERFORM outboxd.announce(NEW.dispatch_type);
    RETURN NULL;
END $$;

-- Deferred, so that the try-lock is held only while committing, however long the transaction was open.
CREATE CONSTRAINT TRIGGER announce AFTER INSERT ON outboxd.dispatch_queue
    DEFERRABLE INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION outboxd.announce_dispatch();

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA outboxd FROM PUBLIC;
