-- Hints at new work. NOTIFY takes a global lock at commit, so of the transactions that commit together only
-- the one that wins a try-lock sends it; workers look again shortly after any hint, and so find the others.
-- The key changes every second, so a transaction that takes it early and stays open mutes nobody for long.
CREATE OR REPLACE FUNCTION outboxd.announce(dispatch_type text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF pg_try_advisory_xact_lock(hashtext('outbox_new ' || dispatch_type),
                                 (date_part('epoch', clock_timestamp())::bigint % 86400)::integer) THEN
        PERFORM pg_notify('outbox_new', dispatch_type) FROM outboxd.settings s WHERE s.only_row AND s.notify;
    END IF;
END $$;

CREATE OR REPLACE FUNCTION outboxd.announce_dispatch() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NEW.order_position IS NOT NULL THEN
        INSERT INTO outboxd.key_changes VALUES (NEW.destination, NEW.tenant, NEW.ordering_key);
    END IF;
    PERFORM outboxd.announce(NEW.dispatch_type);
    RETURN NULL;
END $$;

-- A hint for live consumers, coalesced as in outboxd.announce. It need not wait for the commit to take its lock:
-- a publisher that stays open holds every cursor back anyway, and readers that see one keep looking.
CREATE OR REPLACE FUNCTION outboxd.announce_events() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF pg_try_advisory_xact_lock(hashtext('outbox_events'), (date_part('epoch', clock_timestamp())::bigint % 86400)::integer) THEN
        PERFORM pg_notify('outbox_events', '');
    END IF;
END $$;
