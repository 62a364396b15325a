-- Writers' advisory keys are event ids shifted by this, far from the keys that applications choose.
CREATE OR REPLACE FUNCTION outboxd.writer_key_base() RETURNS bigint
LANGUAGE sql IMMUTABLE
RETURN -8031453518570157056;

-- Called before an event id is drawn. The lock tells readers that ids above its key may still commit.
-- A rolled-back savepoint undoes the lock and the setting together.
CREATE OR REPLACE FUNCTION outboxd.begin_append() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('outboxd.appending', true) IS DISTINCT FROM 'on' THEN
        PERFORM pg_advisory_xact_lock_shared(
                    outboxd.writer_key_base() + coalesce(pg_sequence_last_value('outboxd.event_ids'), 0)),
                set_config('outboxd.appending', 'on', true),
                (SELECT outboxd.announce_events() FROM outboxd.settings s
                 WHERE s.only_row AND s.notify AND s.followed_until > now());
    END IF;
END $$;

-- Each transaction that has published and is still open: its events, if it commits, have ids above after_event_id.
CREATE OR REPLACE FUNCTION outboxd.open_publishers(last_id bigint DEFAULT NULL)
RETURNS TABLE (after_event_id bigint, pid integer, virtual_transaction text)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    last_id := coalesce(last_id, pg_sequence_last_value('outboxd.event_ids'), 0);
    RETURN QUERY
    SELECT l.key - outboxd.writer_key_base(), l.pid, l.virtualtransaction
    FROM (SELECT (x.classid::bigint << 32) | x.objid::bigint AS key, x.pid, x.virtualtransaction
          FROM pg_locks x
          WHERE x.locktype = 'advisory' AND x.objsubid = 1 AND x.mode = 'ShareLock'
            AND x.database = (SELECT oid FROM pg_database WHERE datname = current_database())) l
    WHERE l.key BETWEEN outboxd.writer_key_base() AND outboxd.writer_key_base() + last_id;
END $$;

-- No event up to this id is still to commit. The events must be read in a later statement, with a new snapshot.
CREATE OR REPLACE FUNCTION outboxd.settled_event_id() RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    drawn bigint;
BEGIN
    IF current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
        PERFORM outboxd.refuse('unsafe_read', 'a cursor needs READ COMMITTED; an older snapshot would skip events');
    ELSIF pg_is_in_recovery() THEN
        PERFORM outboxd.refuse('unsafe_read', 'a cursor needs the primary; a standby cannot see open publishers');
    END IF;
    -- In this order: the last id drawn, then the writers still open.
    SELECT s.last_value - (NOT s.is_called)::integer INTO drawn FROM outboxd.event_ids s;
    RETURN least(drawn, (SELECT min(p.after_event_id) FROM outboxd.open_publishers(drawn) p));
END $$;
