-- Replay: queueing a window of the ledger again for one subscription, a batch of events at a time.

-- The value that replayed rows have in place of a tenant. It puts all that is replayed to a destination in one lane,
-- which workers serve after the destination's other lanes.
CREATE OR REPLACE FUNCTION outboxd.replay_lane() RETURNS text
LANGUAGE sql IMMUTABLE
RETURN chr(1);

-- Checks a request for a replay, and returns its row without storing it. The window ends at the latest event at most.
CREATE OR REPLACE FUNCTION outboxd.plan_replay(
    subscription text, request text, from_id bigint, to_id bigint, since timestamptz, until timestamptz,
    only_missing boolean
) RETURNS outboxd.replays
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    target  outboxd.subscriptions := (
        SELECT s FROM outboxd.subscriptions s WHERE s.name = subscription AND s.removed_at IS NULL);
    latest  bigint := (SELECT coalesce(max(event_id), 0) FROM outboxd.events);
    ids     record;
    planned outboxd.replays;
BEGIN
    IF target.id IS NULL THEN
        PERFORM outboxd.refuse('invalid_argument', format('there is no subscription %L; is it applied?', subscription));
    ELSIF NOT target.enabled THEN
        PERFORM outboxd.refuse('invalid_argument', format('the subscription %L is not enabled', subscription));
    END IF;
    SELECT * INTO ids FROM outboxd.narrow_to_window(greatest(from_id, 1) - 1, least(to_id, latest), since, until);
    SELECT target.id, request, ids.after_id, greatest(ids.through_id, ids.after_id), since, until, only_missing,
           ids.after_id, 0, false
    INTO planned;
    RETURN planned;
END $$;

-- Queues the dispatches for a replay's next batch of events, and returns the replay with its new progress.
--
-- A dry run only counts them. A real run reads no further than a cursor would, so it stands still behind a publisher
-- whose transaction is open.
CREATE OR REPLACE FUNCTION outboxd.replay_stretch(r outboxd.replays, is_dry_run boolean) RETURNS outboxd.replays
LANGUAGE plpgsql SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    stretch CONSTANT integer := 1000;
    s       outboxd.subscriptions := (SELECT x FROM outboxd.subscriptions x WHERE x.id = r.subscription_id);
    settled bigint := CASE WHEN NOT is_dry_run THEN greatest(outboxd.settled_event_id(), r.reached_id) END;
    last_id bigint := least(r.through_id, settled, (SELECT event_id FROM outboxd.events WHERE event_id > r.reached_id
                                                    ORDER BY event_id OFFSET stretch - 1 LIMIT 1));
    ids     bigint[];
    holds   text[];
BEGIN
    IF s.removed_at IS NOT NULL OR NOT s.enabled THEN
        PERFORM outboxd.refuse('invalid_argument', format('the subscription %L was removed or is not enabled', s.name));
    END IF;

    SELECT array_agg(event_id ORDER BY event_id), array_agg(nullif(verdict, 'match') ORDER BY event_id)
    INTO ids, holds
    FROM (SELECT e.event_id, outboxd.apply_filter(s.filter, e.payload) AS verdict FROM outboxd.events e
          WHERE e.event_id > r.reached_id AND e.event_id <= last_id AND e.tier = 'domain'
            AND e.event_type LIKE ANY (s.patterns)
            AND (s.tenant_id IS NULL OR e.tenant_id IS NOT DISTINCT FROM s.tenant_id)
            AND (r.since IS NULL OR e.recorded_at >= r.since) AND (r.until IS NULL OR e.recorded_at < r.until)
            AND (NOT r.only_missing OR (SELECT true FROM outboxd.outbox_dispatches d
                                        WHERE d.event_id = e.event_id AND d.subscription_id = s.id
                                          AND (d.status <> 'cancelled' OR d.result ? 'duplicate_of') LIMIT 1) IS NULL)
          OFFSET 0) m
    WHERE verdict IS DISTINCT FROM 'skip';

    IF NOT is_dry_run THEN
        INSERT INTO outboxd.dispatch_queue (
            event_id, subscription_id, dispatch_type, target, destination, pool, tenant, replayed_tenant, size_bytes,
            max_attempts, next_attempt_at, last_error, status, ordering_key, order_position)
        SELECT e.event_id, s.id, s.dispatch_type, s.target, s.destination,
               coalesce(s.pool, outboxd.pool_of(s.destination, e.pool)),
               outboxd.replay_lane(), coalesce(e.tenant_id, ''), e.size_bytes, s.max_attempts,
               greatest(clock_timestamp(), e.recorded_at + s.delay), m.hold,
               CASE WHEN m.hold IS NOT NULL THEN 'held' WHEN s.ordered THEN 'blocked' ELSE 'queued' END,
               -- Replayed rows get ordering keys of their own. Otherwise a new event would wait for the whole replay.
               CASE WHEN s.ordered THEN 'replay:' || e.aggregate_type || '/' || e.aggregate_id END,
               CASE WHEN s.ordered THEN nextval('outboxd.order_positions') END
        FROM unnest(ids, holds) m (event_id, hold)
        CROSS JOIN LATERAL (SELECT * FROM outboxd.events x WHERE x.event_id = m.event_id OFFSET 0) e;
    END IF;
    r.reached_id := last_id;
    r.queued := r.queued + coalesce(cardinality(ids), 0);
    RETURN r;
END $$;

-- One step of a dry run. Unlike replay_stretch, a role that may only read can be allowed to call it.
CREATE OR REPLACE FUNCTION outboxd.count_replay(r outboxd.replays) RETURNS outboxd.replays
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN outboxd.replay_stretch(r, true);
END $$;

-- One step of a stored replay. The dispatches commit together with the progress, so an interrupted replay neither
-- repeats nor loses any.
CREATE OR REPLACE FUNCTION outboxd.advance_replay(of_subscription bigint) RETURNS SETOF outboxd.replays
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    r outboxd.replays;
BEGIN
    SELECT * INTO r FROM outboxd.replays WHERE subscription_id = of_subscription FOR UPDATE;
    IF NOT FOUND THEN
        RETURN;
    END IF;
    r := outboxd.replay_stretch(r, false);
    UPDATE outboxd.replays SET reached_id = r.reached_id, queued = r.queued WHERE subscription_id = of_subscription;
    RETURN NEXT r;
END $$;
