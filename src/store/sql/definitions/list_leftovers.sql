-- The subscriptions and destinations that came from a configuration, and are not among its subscriptions ($1) and
-- destinations ($2) any more. A destination comes with the size of its backlog.
SELECT 'subscription' AS kind, name, 0 AS backlog
FROM (
    SELECT name FROM outboxd.subscriptions WHERE from_config AND removed_at IS NULL
    EXCEPT SELECT unnest($1::text[])
) s
UNION ALL
SELECT 'destination', destination, count(q.id)
FROM (
    SELECT destination FROM outboxd.destinations WHERE from_config
    EXCEPT SELECT unnest($2::text[])
) d
LEFT JOIN outboxd.dispatch_queue q USING (destination)
GROUP BY destination
ORDER BY 1, 2
