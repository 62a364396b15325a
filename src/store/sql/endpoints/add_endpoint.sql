-- Adds an endpoint, or reuses the row of a removed one. It returns no row if the name is taken: by another endpoint
-- of the API, by one of a configuration, or by the destination of a configuration's subscription.
INSERT INTO outboxd.endpoints AS e (name, tenant_id, origin, sealed, revision)
SELECT $1, $2, $3, $4, $5
WHERE NOT EXISTS (SELECT FROM outboxd.destinations WHERE destination = 'webhook:' || $1 AND from_config)
  AND NOT EXISTS (
      SELECT FROM outboxd.subscriptions WHERE destination = 'webhook:' || $1 AND from_config AND removed_at IS NULL)
ON CONFLICT (name) DO UPDATE SET tenant_id = $2, origin = $3, sealed = $4, revision = $5, created_at = DEFAULT
WHERE e.sealed IS NULL
RETURNING *, now()
