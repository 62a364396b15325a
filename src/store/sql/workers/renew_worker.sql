-- $3 is the worker's stalls, and $4 is the time by its clock.
UPDATE outboxd.workers
SET seen_at = now(), alive_until = now() + $2 * interval '1 second', stalls = $3,
    clock_ahead_seconds = date_part('epoch', $4::timestamptz - clock_timestamp())
WHERE name = $1
