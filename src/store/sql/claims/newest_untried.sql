-- Among a lane's last hundred due rows, the newest that has not failed yet.
SELECT next_attempt_at, id
FROM (
    SELECT next_attempt_at, id, last_error FROM outboxd.dispatch_queue
    WHERE status = 'queued' AND pool = $1 AND destination = $2 AND tenant = $3 AND next_attempt_at <= now()
    ORDER BY next_attempt_at DESC, id DESC
    LIMIT 100
) newest
WHERE last_error IS NULL
LIMIT 1
