-- Stores an endpoint's origin, sealed definition and revision. If the definition ($3) is NULL, the endpoint is removed,
-- along with its subscriptions and its row in destinations. That row stays if it is paused, so that a tenant cannot
-- lift a pause by making the endpoint again.
WITH changed AS (
    UPDATE outboxd.endpoints SET origin = $2, sealed = $3, revision = $4 WHERE name = $1
), forgotten AS (
    DELETE FROM outboxd.destinations
    WHERE $3 IS NULL AND destination = 'webhook:' || $1 AND NOT from_config AND paused_at IS NULL
)
SELECT outboxd.put_subscription(jsonb_populate_record(s, jsonb_build_object('removed_at', now())), false)
FROM outboxd.subscriptions s
WHERE $3 IS NULL AND s.destination = 'webhook:' || $1 AND s.removed_at IS NULL
