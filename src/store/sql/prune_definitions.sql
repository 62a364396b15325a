-- Lists what came from a config and is no longer in it ($1, $2), and removes it if $3.
WITH subscriptions AS (
    SELECT name FROM outboxd.subscriptions WHERE from_config AND removed_at IS NULL
    EXCEPT SELECT unnest($1::text[])
), destinations AS (
    SELECT destination FROM outboxd.destinations WHERE from_config
    EXCEPT SELECT unnest($2::text[])
), removed_subscriptions AS (
    UPDATE outboxd.subscriptions SET removed_at = now() WHERE $3 AND name IN (SELECT name FROM subscriptions)
), removed_destinations AS (
    DELETE FROM outboxd.destinations WHERE $3 AND destination IN (SELECT destination FROM destinations)
)
SELECT 'subscription', name FROM subscriptions
UNION ALL
SELECT 'destination', destination FROM destinations
ORDER BY 1, 2
