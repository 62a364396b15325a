-- Makes $1 the latest configuration, with the names $2, and keeps the hundred before it.
WITH latest AS (
    SELECT coalesce(max(position), 0) AS position FROM outboxd.configurations
), forgotten AS (
    DELETE FROM outboxd.configurations WHERE position <= (SELECT position FROM latest) - 100 AND digest <> $1
)
INSERT INTO outboxd.configurations AS c SELECT $1, position + 1, $2 FROM latest
ON CONFLICT (digest) DO UPDATE
SET position = excluded.position, names = ARRAY(SELECT unnest(c.names) UNION SELECT unnest(excluded.names))
