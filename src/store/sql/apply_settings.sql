UPDATE outboxd.settings SET max_fanout = $1, max_attempts = $2, notify = $3, revision = revision + $4::boolean::integer
