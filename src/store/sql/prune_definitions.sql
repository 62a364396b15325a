-- Lists what came from a config and is no longer in it ($1, $2), with each destination's backlog, and
-- removes it if $3. A removed destination's row stays, so that its backlog stays paused or disabled.
WITH subscriptions AS (
    SELECT name FROM outboxd.subscriptions WHERE from_config AND removed_at IS NULL
    EXCEPT SELECT unnest($1::text[])
), destinations AS (
    SELECT destination FROM outboxd.destinations WHERE from_config
    EXCEPT SELECT unnest($2::text[])
), removed_subscriptions AS (
    UPDATE outboxd.subscriptions SET removed_at = now() WHERE $3 AND name IN (SELECT name FROM subscriptions)
), removed_destinations AS (
    UPDATE outboxd.destinations SET from_config = false, max_attempts = NULL
    WHERE $3 AND destination IN (SELECT destination FROM destinations)
)
SELECT 'subscription', name, 0 FROM subscriptions
UNION ALL
SELECT 'destination', destination, count(q.id)
FROM destinations LEFT JOIN outboxd.dispatch_queue q USING (destination)
GROUP BY destination
ORDER BY 1, 2
