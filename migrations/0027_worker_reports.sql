-- What a worker says of itself with each heartbeat. Both are NULL for the workers of schema 19.
ALTER TABLE outboxd.workers
    -- An array of what stands still, as this worker sees it. See schema/stalls.sql.
    ADD stalls jsonb,
    -- How far the worker's clock is ahead of the database's.
    ADD clock_ahead_seconds float8;
