-- Up to $4 endpoints whose names sort after $3. A name ($1) and a tenant ($2) narrow the list, unless they are NULL.
SELECT *, now() FROM outboxd.endpoints
WHERE sealed IS NOT NULL AND ($1::text IS NULL OR name = $1) AND ($2::text IS NULL OR tenant_id = $2) AND name > $3
ORDER BY name LIMIT $4
