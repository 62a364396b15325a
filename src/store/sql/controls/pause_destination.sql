INSERT INTO outboxd.destinations AS d (destination, paused_at) VALUES ($1, now())
ON CONFLICT (destination) DO UPDATE SET paused_at = now() WHERE d.paused_at IS NULL
