-- The configurations that were applied lately, in order, so that a starting worker can tell that its own was replaced.
CREATE TABLE outboxd.configurations (
    -- Of the definitions that `apply` stores.
    digest   bytea PRIMARY KEY,
    position bigint NOT NULL,
    -- The names of the definitions that it has, or has removed. The settings have the name ''.
    names    text[] NOT NULL
);

-- The digest of the worker's own configuration.
ALTER TABLE outboxd.workers ADD configuration bytea;
