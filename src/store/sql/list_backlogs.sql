WITH backlog AS (
    SELECT pool, destination,
           count(*) FILTER (WHERE status = 'queued' AND next_attempt_at <= now()) AS due,
           count(*) FILTER (WHERE status = 'queued' AND next_attempt_at > now()) AS scheduled,
           count(*) FILTER (WHERE status = 'processing') AS in_flight,
           count(*) FILTER (WHERE status = 'dead') AS dead,
           count(*) FILTER (WHERE status = 'held') AS held,
           date_part('epoch', now() - min(next_attempt_at) FILTER (WHERE status = 'queued' AND next_attempt_at <= now()))
               AS oldest_due_seconds
    FROM outboxd.dispatch_queue
    WHERE $1::text IS NULL OR destination = $1
    GROUP BY pool, destination
), live AS (
    SELECT pools, destinations FROM outboxd.workers WHERE alive_until > now()
), served AS (
    SELECT DISTINCT pool, destination FROM live, unnest(pools) pool, unnest(destinations) destination
)
SELECT b.*, CASE
    WHEN d.disabled_at IS NOT NULL
        THEN format('disabled (%s); `outboxd resume --destination %s` enables it', d.disabled_reason, b.destination)
    WHEN b.due + b.scheduled = 0 OR s.pool IS NOT NULL THEN NULL
    WHEN b.pool IN (SELECT unnest(pools) FROM live) THEN 'no running worker of this pool knows this destination'
    ELSE 'no worker is running this pool'
END AS waiting
FROM backlog b
LEFT JOIN outboxd.destinations d USING (destination)
LEFT JOIN served s USING (pool, destination)
ORDER BY b.pool, b.destination
