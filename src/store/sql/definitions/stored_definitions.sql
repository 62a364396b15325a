-- The definitions in the database that came from a configuration, under the names that list_definitions reads.
WITH subscriptions AS (SELECT * FROM outboxd.subscriptions WHERE from_config AND removed_at IS NULL),
destinations AS (SELECT * FROM outboxd.destinations WHERE from_config),
settings AS (SELECT * FROM outboxd.settings)
