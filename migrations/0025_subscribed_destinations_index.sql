-- The destinations that subscriptions send to, for listing them by name and for looking one up.
CREATE INDEX CONCURRENTLY subscriptions_by_destination ON outboxd.subscriptions (destination) WHERE removed_at IS NULL;
