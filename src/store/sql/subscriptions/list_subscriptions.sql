-- Up to $5 subscriptions whose names sort after $4. A name ($1) and a tenant ($2) narrow the list, unless they are
-- NULL. If $3 is true, only the subscriptions that send to that tenant's own endpoints are listed.
SELECT name, enabled, events, tenant_id, filter::text, destination, map, date_part('epoch', delay) AS delay_seconds,
       ordered, dedupe, from_config, created_at
FROM outboxd.subscriptions
WHERE removed_at IS NULL AND ($1::text IS NULL OR name = $1) AND ($2::text IS NULL OR tenant_id = $2) AND name > $4
  AND (NOT $3 OR destination IN (SELECT 'webhook:' || e.name FROM outboxd.endpoints e WHERE e.tenant_id = $2))
ORDER BY name LIMIT $5
