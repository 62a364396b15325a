-- Whether a configuration that has been applied defines the destination $1.
SELECT EXISTS (SELECT FROM outboxd.destinations WHERE destination = $1 AND from_config)
    OR EXISTS (SELECT FROM outboxd.flows WHERE 'flow:' || flow = $1 AND removed_at IS NULL)
