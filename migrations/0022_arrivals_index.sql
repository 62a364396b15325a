-- Queued rows by the transaction that queued them. The second column is 1 for a row that has a timer, and 0 for one
-- that was due from the start. queued_by is never NULL: that condition only keeps the planner from using this index
-- for a statement that does not name the column.
CREATE INDEX CONCURRENTLY dispatch_queue_arrivals
    ON outboxd.dispatch_queue (pool, ((next_attempt_at > created_at)::integer), queued_by, id)
    WHERE status = 'queued' AND queued_by IS NOT NULL;
