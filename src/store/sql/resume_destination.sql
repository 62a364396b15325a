WITH named AS (
    SELECT destination, disabled_at IS NOT NULL AS was_disabled FROM outboxd.destinations
    WHERE $1 IN (destination, substr(destination, strpos(destination, ':') + 1))
), resumed AS (
    UPDATE outboxd.destinations SET disabled_at = NULL, disabled_reason = NULL
    WHERE destination IN (SELECT destination FROM named WHERE was_disabled)
)
SELECT destination, was_disabled FROM named, outboxd.announce('webhook_delivery') ORDER BY 1
