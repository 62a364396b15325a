-- Each destination's unfinished rows by pool, with all that bears on its state. A destination that is paused
-- or disabled is listed even without any.
WITH backlog AS (
    SELECT pool, destination,
           count(*) FILTER (WHERE status = 'queued' AND next_attempt_at <= now()) AS due,
           count(*) FILTER (WHERE status = 'queued' AND next_attempt_at > now()) AS scheduled,
           count(*) FILTER (WHERE status = 'blocked') AS blocked,
           count(*) FILTER (WHERE status = 'processing') AS in_flight,
           count(*) FILTER (WHERE status = 'dead') AS dead,
           count(*) FILTER (WHERE status = 'held') AS held,
           count(*) FILTER (WHERE status IN ('dead', 'held') AND order_position = 0) AS stuck_keys,
           min(id) FILTER (WHERE status IN ('dead', 'held') AND order_position = 0) AS first_stuck_id,
           date_part('epoch', now() - min(next_attempt_at) FILTER (
               WHERE status = 'queued' AND next_attempt_at <= now())) AS oldest_due_seconds
    FROM outboxd.dispatch_queue
    GROUP BY pool, destination
), listed AS (
    SELECT * FROM backlog
    UNION ALL
    SELECT NULL, destination, 0, 0, 0, 0, 0, 0, 0, NULL, NULL FROM outboxd.destinations d
    WHERE coalesce(paused_at, disabled_at) IS NOT NULL AND destination NOT IN (SELECT destination FROM backlog)
), live AS (
    SELECT pools, destinations FROM outboxd.workers WHERE alive_until > now()
), served AS (
    -- The destinations that some live worker of each pool has a handler for.
    SELECT DISTINCT pool, destination
    FROM live, unnest(pools) pool, unnest(destinations || ARRAY(
        SELECT 'flow:' || flow FROM outboxd.flows
        UNION ALL
        -- A worker that has the key to sealed endpoints serves all of them, and says so by listing 'webhook:*'.
        SELECT 'webhook:' || name FROM outboxd.endpoints WHERE sealed IS NOT NULL AND 'webhook:*' = ANY (destinations)
    )) destination
), shares AS (
    SELECT pool, destination, min(health) AS health
    FROM outboxd.destination_shares
    WHERE expires_at > now()
    GROUP BY pool, destination
)
SELECT b.*, (SELECT ordering_key FROM outboxd.dispatch_queue q WHERE q.id = b.first_stuck_id) AS first_stuck_key,
       d.disabled_reason, nullif(greatest(date_part('epoch', d.throttled_until - now()), 0), 0) AS throttled_seconds,
       CASE
           WHEN d.disabled_at IS NOT NULL THEN 'disabled'
           WHEN d.paused_at IS NOT NULL THEN 'paused'
           WHEN b.pool IN (SELECT pool FROM outboxd.paused_pools) THEN 'pool_paused'
           WHEN b.due + b.scheduled + b.blocked > 0 AND s.pool IS NULL THEN
               CASE WHEN b.pool IN (SELECT unnest(pools) FROM live) THEN 'unknown' ELSE 'no_worker' END
           WHEN d.throttled_until > now() THEN 'throttled'
           WHEN h.health = 'breaker_open' THEN 'breaker_open'
           WHEN b.due + b.blocked > 0 AND r.booked_until > now() THEN 'throttled'
           ELSE coalesce(h.health, 'ok')
       END AS state
FROM listed b
LEFT JOIN outboxd.destinations d USING (destination)
LEFT JOIN outboxd.rate_bookings r USING (destination)
LEFT JOIN served s USING (pool, destination)
LEFT JOIN shares h USING (pool, destination)
ORDER BY b.destination, b.pool
