-- What lets a worker find new work without looking through the work that waits. See schema/arrivals.sql.

-- The transaction that last made the row 'queued', or moved its due time. The rows that are already here get 0, as a
-- constant default rewrites nothing.
ALTER TABLE outboxd.dispatch_queue ADD queued_by xid8 DEFAULT '0';
ALTER TABLE outboxd.dispatch_queue ALTER queued_by SET DEFAULT pg_current_xact_id();

-- The transaction that last resumed each pool or destination. A destination's name has a colon, and a pool's has none.
CREATE TABLE outboxd.resumes (
    name       text COLLATE "C" PRIMARY KEY,
    resumed_by xid8 NOT NULL DEFAULT pg_current_xact_id()
);
CREATE INDEX ON outboxd.resumes (resumed_by);
