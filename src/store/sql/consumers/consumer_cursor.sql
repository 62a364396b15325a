SELECT last_event_id, epoch, must_clear, failures,
       date_part('epoch', greatest(due_at, retry_at) - now()) AS wait_seconds
FROM outboxd.event_drain_state
WHERE consumer = $1 AND lease_token = $2
