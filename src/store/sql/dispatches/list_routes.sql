SELECT (SELECT s.name FROM outboxd.subscriptions s WHERE s.id = d.subscription_id) AS subscription,
       destination, pool, status, ordering_key
FROM outboxd.outbox_dispatches d
WHERE event_id = $1
ORDER BY id
