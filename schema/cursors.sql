-- How far the ledger can be read without skipping an event.
--
-- An event gets its id before its transaction commits. Publisher A may take id 7, and publisher B take 8 and commit
-- first. A reader that then moved its cursor to 8 would never see 7. So before a publisher takes its first id, it takes
-- a shared advisory lock whose key holds the last id taken so far. Readers find those locks in pg_locks, and read only
-- up to the lowest of them.

-- A publisher's lock key is an event id plus this number, which is far from the keys that applications choose.
CREATE OR REPLACE FUNCTION outboxd.writer_key_base() RETURNS bigint
LANGUAGE sql IMMUTABLE
RETURN -8031453518570157056;

-- Takes the publisher's lock, once per transaction. It must be called before an event id is taken.
-- Rolling back to a savepoint undoes the lock and the setting together, so the two always agree.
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

-- A row for each transaction that has published and is still open. If it commits, its events have ids above
-- after_event_id.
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

-- The id up to which every event has committed or never will. Read the events in a later statement, so that its
-- snapshot is newer than this answer.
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
    -- The order matters. A publisher that has taken an id up to `drawn` took its lock before that, so the second
    -- statement sees the lock unless the transaction has ended.
    SELECT s.last_value - (NOT s.is_called)::integer INTO drawn FROM outboxd.event_ids s;
    RETURN least(drawn, (SELECT min(p.after_event_id) FROM outboxd.open_publishers(drawn) p));
END $$;
