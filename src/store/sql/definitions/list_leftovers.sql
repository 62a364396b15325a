-- What came from a config and is no longer in it ($1, $2), with each destination's backlog.
SELECT 'subscription', name, 0
FROM (SELECT name FROM outboxd.subscriptions WHERE from_config AND removed_at IS NULL EXCEPT SELECT unnest($1::text[])) s
UNION ALL
SELECT 'destination', destination, count(q.id)
FROM (SELECT destination FROM outboxd.destinations WHERE from_config EXCEPT SELECT unnest($2::text[])) d
LEFT JOIN outboxd.dispatch_queue q USING (destination)
GROUP BY destination
ORDER BY 1, 2
