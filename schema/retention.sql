-- Making and removing the history of dispatches, and forgetting idempotency keys. Publishers never lock the history,
-- and it has no dead or held rows.

-- Makes the history's partitions, one per UTC day, through the day after tomorrow.
-- It attaches each table afterwards, because CREATE TABLE ... PARTITION OF would block readers and writers.
CREATE OR REPLACE FUNCTION outboxd.extend_history() RETURNS void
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
        -- Without this, no row could be deleted from it while it is in a publication.
        EXECUTE format('ALTER TABLE outboxd.%I REPLICA IDENTITY FULL', part);
        EXECUTE format('ALTER TABLE outboxd.dispatch_history ATTACH PARTITION outboxd.%I FOR VALUES FROM (%L) TO (%L)',
                       part, to_char(day, 'YYYY-MM-DD "00:00+00"'), to_char(day + 1, 'YYYY-MM-DD "00:00+00"'));
    END LOOP;
END $$;

-- Removes a bounded part of the expired history. It returns the id to go on from, or NULL if there is no more to do.
--
-- A day's partition is dropped once all of it has expired. For a retention of two days or more that is all, so a row
-- may stay up to a day longer. For a shorter retention, rows are also deleted one by one.
CREATE OR REPLACE FUNCTION outboxd.expire_history(
    after_id bigint, OUT continue_after_id bigint, OUT retention_seconds float8)
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET lock_timeout = '100ms' SET enable_seqscan = off
SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    max_rows CONSTANT integer := 5000;
    cutoff timestamptz;
    part   regclass;
BEGIN
    SELECT now() - s.retention, date_part('epoch', s.retention) INTO cutoff, retention_seconds
    FROM outboxd.settings s WHERE s.only_row;
    IF NOT pg_try_advisory_xact_lock(hashtext('outboxd retention'), 0) THEN
        RETURN;
    END IF;

    SELECT c.oid INTO part
    FROM pg_inherits i JOIN pg_class c ON c.oid = i.inhrelid
    WHERE i.inhparent = 'outboxd.dispatch_history'::regclass AND c.relname ~ '^dispatch_history_[0-9]{8}$'
      AND right(c.relname, 8) < to_char(cutoff AT TIME ZONE 'UTC', 'YYYYMMDD')
    ORDER BY c.relname LIMIT 1;
    IF FOUND THEN
        BEGIN
            EXECUTE format('DROP TABLE %s', part);
            continue_after_id := after_id;
            RETURN;
        EXCEPTION WHEN lock_not_available THEN
            -- A long transaction has read the history. If this waited for it, workers would queue behind the wait.
            NULL;
        END;
    END IF;

    IF retention_seconds < 2 * 86400 THEN
        -- Ids rise with created_at, so a page of rows that were all created after the cutoff is the last.
        WITH page AS MATERIALIZED (
            SELECT id, created_at, finished_at FROM outboxd.dispatch_history
            WHERE id > after_id ORDER BY id LIMIT max_rows
        ), expired AS (
            DELETE FROM outboxd.dispatch_history
            WHERE id = ANY (ARRAY(SELECT id FROM page WHERE finished_at < cutoff))
        )
        SELECT max(id) INTO continue_after_id FROM page HAVING count(*) = max_rows AND min(created_at) < cutoff;
    END IF;
END $$;

-- Deletes a batch of expired idempotency keys and a batch of stored API responses. It returns whether more may be left.
CREATE OR REPLACE FUNCTION outboxd.expire_idempotency_keys() RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    max_rows CONSTANT integer := 2000;
    cutoff   timestamptz := (SELECT now() - s.idempotency_window FROM outboxd.settings s WHERE s.only_row);
    deleted  integer;
    more     integer;
BEGIN
    DELETE FROM outboxd.idempotency_keys WHERE digest = ANY (ARRAY(
        SELECT digest FROM outboxd.idempotency_keys WHERE created_at < cutoff
        ORDER BY created_at LIMIT max_rows FOR UPDATE SKIP LOCKED));
    GET DIAGNOSTICS deleted = ROW_COUNT;
    DELETE FROM outboxd.stored_responses WHERE digest = ANY (ARRAY(
        SELECT digest FROM outboxd.stored_responses WHERE created_at < cutoff
        ORDER BY created_at LIMIT max_rows FOR UPDATE SKIP LOCKED));
    GET DIAGNOSTICS more = ROW_COUNT;
    RETURN max_rows IN (deleted, more);
END $$;
