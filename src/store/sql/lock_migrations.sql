SELECT pg_advisory_lock(hashtext('outboxd migrations'), 0)
