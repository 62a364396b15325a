SELECT paused_at IS NOT NULL FROM outboxd.destinations WHERE destination = $1 FOR UPDATE
