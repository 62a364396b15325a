-- Delivery in order, per ordering key.
--
-- The rows of one destination and ordering key form a line, and the first of them is its head. An ordered row is
-- inserted as 'blocked', which is outside the claim index. Only a head becomes 'queued', so the rows behind a stuck
-- head cost a claim nothing.
--
-- Whoever changes a line (a publisher, a worker or an operator) inserts a note into key_changes in the same
-- transaction. advance_keys reads a note first and the line afterwards, in a newer snapshot, so it sees the change, and
-- no line is left without a head. It makes heads under a lock per destination, so no line gets two. Publishers and
-- workers only insert notes, so they never wait for that lock.

-- Reads the notes of up to 200 lanes after the given one, an equal share from each, and gives each of their keys a head
-- if it has none. is_pending says that notes are left. last_destination is '' once it has reached the last lane.
CREATE OR REPLACE FUNCTION outboxd.advance_keys(
    after_destination text, after_tenant text,
    OUT last_destination text, OUT last_tenant text, OUT settled bigint, OUT promoted bigint, OUT is_pending boolean)
LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_hashjoin = off SET enable_mergejoin = off SET enable_memoize = off SET jit = off AS $$
DECLARE
    max_lanes CONSTANT integer := 200;
    max_notes CONSTANT integer := 2000;
    lanes outboxd.key_changes[];
    notes outboxd.key_changes[];
    types text[];
BEGIN
    lanes := ARRAY(
        WITH RECURSIVE lane (destination, tenant, is_start) AS (
            SELECT after_destination COLLATE "C", after_tenant COLLATE "C", true
            UNION ALL
            SELECT n.*, false FROM lane, LATERAL (
                SELECT c.destination, c.tenant FROM outboxd.key_changes c
                WHERE (c.destination, c.tenant) > (lane.destination, lane.tenant)
                ORDER BY c.destination, c.tenant LIMIT 1
            ) n
        )
        SELECT ROW(destination, tenant, '')::outboxd.key_changes FROM lane WHERE NOT is_start LIMIT max_lanes);
    last_destination := coalesce(lanes[max_lanes].destination, '');
    last_tenant := coalesce(lanes[max_lanes].tenant, '');
    SELECT 0, 0, cardinality(lanes) > 0 INTO settled, promoted, is_pending;
    IF NOT is_pending THEN
        RETURN;
    END IF;

    -- Destinations share 64 locks, because the server's lock table is small. A lane whose lock is taken is left for the
    -- next call.
    lanes := ARRAY(SELECT l FROM unnest(lanes) l
                   WHERE pg_try_advisory_xact_lock(hashtext('outboxd order'), hashtext(l.destination) & 63));
    WITH taken AS (
        DELETE FROM outboxd.key_changes
        WHERE ctid = ANY (ARRAY(
            SELECT n.ctid FROM unnest(lanes) l
            CROSS JOIN LATERAL (
                SELECT c.ctid FROM outboxd.key_changes c WHERE c.destination = l.destination AND c.tenant = l.tenant
                LIMIT max_notes / greatest(cardinality(lanes), 1)
            ) n))
        RETURNING *
    )
    SELECT array_agg(ROW(t.*)::outboxd.key_changes) INTO notes
    FROM (SELECT destination, min(tenant), ordering_key FROM taken GROUP BY destination, ordering_key) t;

    WITH headless AS MATERIALIZED (
        SELECT n.*, (SELECT q.id FROM outboxd.dispatch_queue q WHERE q.id = front.id AND q.order_position > 0
                     FOR UPDATE SKIP LOCKED) AS locked_id
        FROM unnest(notes) n
        CROSS JOIN LATERAL (
            SELECT q.id, q.order_position FROM outboxd.dispatch_queue q
            WHERE q.destination = n.destination AND q.ordering_key = n.ordering_key AND q.order_position IS NOT NULL
            ORDER BY q.order_position LIMIT 1
        ) front
        WHERE front.order_position > 0
    ), heads AS (
        -- A new head is due no earlier than now, because claims on its lane have already passed earlier times.
        -- A held row stays held.
        UPDATE outboxd.dispatch_queue q
        SET order_position = 0, status = CASE q.status WHEN 'blocked' THEN 'queued' ELSE q.status END,
            next_attempt_at = greatest(q.next_attempt_at, now()), queued_by = DEFAULT
        FROM headless h
        WHERE q.id BETWEEN h.locked_id AND h.locked_id
        RETURNING q.dispatch_type
    ), put_back AS (
        -- If an operator has the first row locked, it may yet be cancelled. The note is kept for a later call.
        INSERT INTO outboxd.key_changes
        SELECT destination, tenant, ordering_key FROM headless WHERE locked_id IS NULL
        RETURNING 1
    )
    SELECT count(*), array_agg(DISTINCT dispatch_type),
           coalesce(cardinality(notes), 0) - (SELECT count(*) FROM put_back)
    INTO promoted, types, settled
    FROM heads;
    PERFORM outboxd.announce(t) FROM unnest(types) t;
    is_pending := (SELECT true FROM outboxd.key_changes ORDER BY destination, tenant LIMIT 1) IS NOT NULL;
END $$;
