-- Those of a configuration's subscriptions ($1) and destinations ($2) that were made through the API.
SELECT 'subscription ' || name FROM outboxd.subscriptions
WHERE NOT from_config AND removed_at IS NULL AND name = ANY ($1)
UNION ALL
SELECT 'endpoint ' || name FROM outboxd.endpoints
WHERE sealed IS NOT NULL AND name = ANY (ARRAY(
    SELECT substr(d, length('webhook:') + 1) FROM unnest($2::text[]) d WHERE starts_with(d, 'webhook:')))
