-- Notes the configuration $1, with the names $2, and keeps the hundred before it. It becomes the latest, unless it is
-- known and $3 says to keep its place.
WITH latest AS (
    SELECT coalesce(max(position), 0) AS position FROM outboxd.configurations
), forgotten AS (
    DELETE FROM outboxd.configurations WHERE position <= (SELECT position FROM latest) - 100 AND digest <> $1
)
INSERT INTO outboxd.configurations AS c SELECT $1, position + 1, $2 FROM latest
ON CONFLICT (digest) DO UPDATE
SET position = CASE WHEN $3 THEN c.position ELSE excluded.position END,
    names = ARRAY(SELECT unnest(c.names) UNION SELECT unnest(excluded.names))
