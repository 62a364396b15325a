UPDATE outboxd.destinations
SET paused_at = NULL, disabled_at = NULL, disabled_reason = NULL, throttled_until = NULL
WHERE destination = $1 AND (coalesce(paused_at, disabled_at) IS NOT NULL OR throttled_until > now())
