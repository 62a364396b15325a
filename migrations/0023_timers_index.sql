-- The queued rows that have a timer, by the time when they are due: delays, retries and the timers of flows.
CREATE INDEX CONCURRENTLY dispatch_queue_timers ON outboxd.dispatch_queue (pool, next_attempt_at, id)
    WHERE status = 'queued' AND next_attempt_at > created_at;
