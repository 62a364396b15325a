UPDATE outboxd.settings
SET max_fanout = $1, max_attempts = $2, notify = $3, retention = $4 * interval '1 second',
    revision = revision + $5::boolean::integer
