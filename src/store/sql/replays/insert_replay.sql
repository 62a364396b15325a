-- A finished replay makes way for the new one. An unfinished one stays, and then no row is returned.
INSERT INTO outboxd.replays AS r VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
ON CONFLICT (subscription_id) DO UPDATE
SET (request, after_id, through_id, since, until, only_missing, reached_id, queued, is_for_workers)
    = ($2, $3, $4, $5, $6, $7, $8, $9, $10)
WHERE r.reached_id >= r.through_id
RETURNING *
