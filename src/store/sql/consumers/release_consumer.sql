UPDATE outboxd.event_drain_state SET locked_by = NULL, lease_token = NULL, lease_until = NULL
WHERE consumer = $1 AND lease_token = $2
