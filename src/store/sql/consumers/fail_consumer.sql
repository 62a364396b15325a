UPDATE outboxd.event_drain_state
SET failures = failures + 1, failed_event_id = $4, last_error = $5, retry_at = now() + $6 * interval '1 second'
WHERE consumer = $1 AND lease_token = $2 AND epoch = $3
