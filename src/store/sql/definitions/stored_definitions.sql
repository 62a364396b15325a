-- The database, for list_definitions.
WITH subscriptions AS (SELECT * FROM outboxd.subscriptions WHERE removed_at IS NULL),
destinations AS (SELECT * FROM outboxd.destinations WHERE from_config),
settings AS (SELECT * FROM outboxd.settings)
