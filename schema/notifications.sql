-- Notifications that there is something new. They are only hints: workers also poll, so a lost one loses no work.

-- Tells workers that there are new dispatches of a type.
--
-- NOTIFY takes a global lock at commit, which would make all publishers commit one at a time. So of the transactions
-- that commit together, only the one that gets an advisory lock sends it. Workers look again shortly after any
-- notification, and find the other transactions' rows then. The lock's key changes every second, so a transaction
-- that takes the lock early and stays open does not silence the others for long.
CREATE OR REPLACE FUNCTION outboxd.announce(dispatch_type text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF pg_try_advisory_xact_lock(hashtext('outbox_new ' || dispatch_type),
                                 (date_part('epoch', clock_timestamp())::bigint % 86400)::integer) THEN
        PERFORM pg_notify('outbox_new', dispatch_type) FROM outboxd.settings s WHERE s.only_row AND s.notify;
    END IF;
END $$;

-- The trigger function for each new row of the queue. For an ordered row it also leaves a note: see order.sql.
CREATE OR REPLACE FUNCTION outboxd.announce_dispatch() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NEW.order_position IS NOT NULL THEN
        INSERT INTO outboxd.key_changes VALUES (NEW.destination, NEW.tenant, NEW.ordering_key);
    END IF;
    PERFORM outboxd.announce(NEW.dispatch_type);
    RETURN NULL;
END $$;

-- Tells live consumers that there are new events. As in outboxd.announce, only one of several transactions sends it.
--
-- This lock is taken when the event is published, not at the commit. That does no harm: a publisher that stays open
-- holds every cursor back anyway, and a reader that sees an open publisher keeps looking.
CREATE OR REPLACE FUNCTION outboxd.announce_events() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF pg_try_advisory_xact_lock(hashtext('outbox_events'),
                                 (date_part('epoch', clock_timestamp())::bigint % 86400)::integer) THEN
        PERFORM pg_notify('outbox_events', '');
    END IF;
END $$;
