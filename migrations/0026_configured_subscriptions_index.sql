-- The subscriptions that come from a configuration, which may be a few among very many that were made at run time.
CREATE INDEX CONCURRENTLY subscriptions_from_config ON outboxd.subscriptions (id)
    WHERE from_config AND removed_at IS NULL;
