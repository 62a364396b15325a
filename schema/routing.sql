-- From an event to its dispatches: which subscriptions match, and which destination and pool each dispatch gets.

-- The destination that a target names, such as webhook:billing. It raises invalid_dispatch for a malformed target.
CREATE OR REPLACE FUNCTION outboxd.destination_of(dispatch_type text, target jsonb) RETURNS text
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

-- Webhooks, connectors and mail go to events_outbound. Tasks and flows stay in their event's pool.
CREATE OR REPLACE FUNCTION outboxd.default_pool(destination text, event_pool text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN destination = 'task:send_email' OR destination LIKE 'webhook:%' OR destination LIKE 'connector:%'
            THEN 'events_outbound' ELSE event_pool END;

-- The pool that a program has pinned a task to, or NULL.
CREATE OR REPLACE FUNCTION outboxd.pinned_pool(task text) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT t.pool FROM outboxd.task_pools t WHERE t.destination = task);
END $$;

-- The pool of a dispatch whose subscription names none.
CREATE OR REPLACE FUNCTION outboxd.pool_of(destination text, event_pool text) RETURNS text
LANGUAGE sql STABLE
RETURN coalesce(CASE WHEN destination LIKE 'task:%' THEN outboxd.pinned_pool(destination) END,
                outboxd.default_pool(destination, event_pool));

-- The reason to hold a dispatch whose event has this many causes behind it, or NULL if it may go.
-- Only flows and tasks publish events, so only they can close a loop, and only they are held.
CREATE OR REPLACE FUNCTION outboxd.loop_hold(destination text, depth integer) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT format(
            'its event has %s causes behind it, which is past ledger.max_causation_depth; is this a loop?', depth)
        FROM outboxd.settings s
        WHERE s.only_row AND depth > s.max_causation_depth
          AND (destination LIKE 'flow:%' OR destination LIKE 'task:%' AND destination <> 'task:send_email'));
END $$;

-- Queues a dispatch for each event and each subscription that matches it, and leaves a note for runs that wait for it.
CREATE OR REPLACE FUNCTION outboxd.fan_out(batch outboxd.events[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO outboxd.dispatch_queue (
        event_id, subscription_id, dispatch_type, target, destination, pool, tenant, size_bytes, max_attempts,
        created_at, next_attempt_at, last_error, status, ordering_key, order_position)
    SELECT e.event_id, m.id, m.dispatch_type, m.target, m.destination,
           coalesce(m.pool, outboxd.pool_of(m.destination, e.pool)), coalesce(e.tenant_id, ''), e.size_bytes,
           m.max_attempts,
           -- Without a delay the two times are equal, which keeps the row out of the index of timers.
           e.recorded_at, e.recorded_at + m.delay, m.hold,
           CASE WHEN m.hold IS NOT NULL THEN 'held' WHEN m.ordered THEN 'blocked' ELSE 'queued' END,
           CASE WHEN m.ordered THEN e.aggregate_type || '/' || e.aggregate_id END,
           -- The publisher has the aggregate locked, so these positions rise with aggregate_seq.
           CASE WHEN m.ordered THEN nextval('outboxd.order_positions') END
    FROM unnest(batch) e
    CROSS JOIN LATERAL (
        SELECT s.*, CASE
            WHEN s.verdict <> 'match' THEN s.verdict
            WHEN row_number() OVER (ROWS UNBOUNDED PRECEDING) > (SELECT max_fanout FROM outboxd.settings WHERE only_row)
                THEN 'the event matched more subscriptions than max_fanout allows'
            WHEN e.causation_depth > 0 THEN outboxd.loop_hold(s.destination, e.causation_depth)
        END AS hold
        FROM (
            SELECT s.id, s.dispatch_type, s.target, s.destination, s.pool, s.max_attempts, s.delay, s.ordered,
                   outboxd.apply_filter(s.filter, e.payload) AS verdict
            FROM outboxd.subscriptions s
            WHERE s.id = ANY (ARRAY(
                      SELECT r.subscription_id FROM outboxd.routes r
                      -- Most types have two segments. The first prefix is built here, so they need no function call.
                      WHERE r.key = ANY (
                                ARRAY[e.event_type, split_part(e.event_type, '.', 1) || '.', '*']
                                || CASE WHEN e.event_type LIKE '%.%.%' THEN outboxd.prefixes_of(e.event_type) END)
                        AND r.tenant = ANY (ARRAY['', e.tenant_id])))
              AND e.event_type LIKE ANY (s.patterns)
            -- Subscriptions that a tenant made at run time come last, so they are the ones that max_fanout holds.
            ORDER BY NOT s.from_config AND s.tenant_id IS NOT NULL, s.id
            OFFSET 0
        ) s
        WHERE s.verdict IS DISTINCT FROM 'skip'
    ) m
    WHERE e.tier = 'domain';

    IF EXISTS (SELECT FROM outboxd.wait_shapes) THEN
        PERFORM outboxd.note_awaited(batch);
    END IF;
END $$;

-- Checks and queues one dispatch, and returns it with its defaults filled in.
CREATE OR REPLACE FUNCTION outboxd.queue_dispatch(d outboxd.outbox_dispatches) RETURNS outboxd.outbox_dispatches
LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
DECLARE
    event record;
BEGIN
    SELECT e.pool, e.tenant_id, e.size_bytes, e.causation_depth INTO event
    FROM outboxd.events e WHERE e.event_id = d.event_id;
    IF NOT FOUND THEN
        PERFORM outboxd.refuse('invalid_dispatch',
            format('event_id %s is not in outboxd.events', coalesce(d.event_id::text, 'NULL')));
    ELSIF event.pool IS NULL THEN
        PERFORM outboxd.refuse('audit_event',
            format('event_id %s is an audit event, which is never dispatched', d.event_id));
    ELSIF num_nonnulls(d.id, d.pool, d.status, d.attempts, d.locked_by, d.locked_at, d.last_error,
                       d.result, d.uid, d.destination, d.tenant_id, d.subscription_id, d.created_at,
                       d.finished_at, d.blocked, d.run_id, d.step) > 0 THEN
        PERFORM outboxd.refuse('invalid_dispatch',
            'an insert may set only event_id, dispatch_type, target, next_attempt_at, max_attempts and ordering_key');
    ELSIF d.max_attempts < 1 THEN
        PERFORM outboxd.refuse('invalid_dispatch', 'max_attempts must be 1 or more');
    ELSIF d.next_attempt_at NOT BETWEEN '0001-01-01 00:00+00' AND '9999-12-31 23:59:59+00' THEN
        PERFORM outboxd.refuse('invalid_dispatch', 'next_attempt_at must be in the years 1 to 9999');
    ELSIF octet_length(d.ordering_key) NOT BETWEEN 1 AND 1024 THEN
        PERFORM outboxd.refuse('invalid_dispatch', 'ordering_key must be 1 to 1024 bytes');
    END IF;

    d.destination := outboxd.destination_of(d.dispatch_type, d.target);
    d.tenant_id := event.tenant_id;
    d.last_error := CASE WHEN event.causation_depth > 0
                           THEN outboxd.loop_hold(d.destination, event.causation_depth) END;
    d.status := CASE WHEN d.last_error IS NULL THEN 'queued' ELSE 'held' END;
    d.blocked := d.ordering_key IS NOT NULL;
    INSERT INTO outboxd.dispatch_queue AS q (
        event_id, dispatch_type, target, destination, ordering_key, order_position, status, pool, tenant, size_bytes,
        last_error, next_attempt_at, max_attempts)
    VALUES (
        d.event_id, d.dispatch_type, d.target, d.destination, d.ordering_key,
        CASE WHEN d.blocked THEN nextval('outboxd.order_positions') END,
        CASE WHEN d.blocked AND d.status = 'queued' THEN 'blocked' ELSE d.status END,
        outboxd.pool_of(d.destination, event.pool),
        coalesce(event.tenant_id, ''),
        event.size_bytes + octet_length(d.target::text), d.last_error,
        coalesce(d.next_attempt_at, clock_timestamp()),
        coalesce(d.max_attempts,
                 (SELECT x.max_attempts FROM outboxd.destinations x WHERE x.destination = d.destination),
                 (SELECT s.max_attempts FROM outboxd.settings s WHERE s.only_row)))
    RETURNING q.id, q.uid, q.pool, q.attempts, q.max_attempts, q.next_attempt_at, q.created_at
    INTO d.id, d.uid, d.pool, d.attempts, d.max_attempts, d.next_attempt_at, d.created_at;
    RETURN d;
END $$;

-- The trigger function behind an INSERT into the view outbox_dispatches.
CREATE OR REPLACE FUNCTION outboxd.insert_dispatch() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN outboxd.queue_dispatch(NEW);
END $$;

-- Queues the task and the flow that a publisher named in start_task and start_flow. It does not go through the view,
-- whose trigger may not fire: see views.sql.
CREATE OR REPLACE FUNCTION outboxd.start_work(event_id bigint, task text, flow text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    d outboxd.outbox_dispatches;
BEGIN
    d.event_id := event_id;
    IF task IS NOT NULL THEN
        d.dispatch_type := 'task';
        d.target := jsonb_build_object('task_name', task);
        PERFORM outboxd.queue_dispatch(d);
    END IF;
    IF flow IS NOT NULL THEN
        d.dispatch_type := 'flow_run';
        d.target := jsonb_build_object('flow', flow);
        PERFORM outboxd.queue_dispatch(d);
    END IF;
END $$;
