-- A worker whose configuration was applied after $1 and has one of the names $2, and a live one if there is any.
SELECT w.name, w.alive_until > now() AS is_alive
FROM outboxd.workers w JOIN outboxd.configurations c ON c.digest = w.configuration
WHERE c.position > (SELECT position FROM outboxd.configurations WHERE digest = $1)
  AND EXISTS (SELECT unnest(c.names) INTERSECT SELECT unnest($2::text[]))
ORDER BY w.alive_until DESC
LIMIT 1
