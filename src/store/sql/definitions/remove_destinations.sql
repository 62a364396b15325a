-- The rows stay, so that a backlog stays paused or disabled.
UPDATE outboxd.destinations SET from_config = false, max_attempts = NULL WHERE destination = ANY ($1)
