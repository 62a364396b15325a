SELECT attempt, worker, failed_at, error FROM outboxd.dispatch_attempts WHERE dispatch_id = $1 ORDER BY claimed_at
