-- The definitions in the database, under the names that list_definitions reads.
WITH subscriptions AS (SELECT * FROM outboxd.subscriptions WHERE removed_at IS NULL),
destinations AS (SELECT * FROM outboxd.destinations WHERE from_config),
settings AS (SELECT * FROM outboxd.settings)
