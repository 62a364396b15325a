-- The middle of the statement that choose_dispatches begins. It makes the chosen rows due.
--
-- A dead row starts its attempts again. A queued row keeps its count, and its due time if it is due already.
-- An ordered row keeps its position within its key. One that was skipped has lost its position, and gets the last.
, rejoining AS MATERIALIZED (
    SELECT id, destination, tenant, ordering_key, nextval('outboxd.order_positions') AS position
    FROM chosen WHERE ordering_key IS NOT NULL AND order_position IS NULL
), retried AS (
    UPDATE outboxd.dispatch_queue q
    SET status = CASE WHEN coalesce(r.position, q.order_position) > 0 THEN 'blocked' ELSE 'queued' END,
        order_position = coalesce(r.position, q.order_position),
        attempts = CASE q.status WHEN 'dead' THEN 0 ELSE q.attempts END,
        expired_leases = 0,
        last_error = CASE q.status WHEN 'held' THEN NULL ELSE q.last_error END,
        next_attempt_at = CASE q.status WHEN 'queued' THEN least(q.next_attempt_at, now()) ELSE now() END,
        queued_by = DEFAULT
    FROM chosen c LEFT JOIN rejoining r USING (id)
    WHERE q.id = c.id
), noted AS (
    INSERT INTO outboxd.key_changes SELECT DISTINCT destination, tenant, ordering_key FROM rejoining
)
