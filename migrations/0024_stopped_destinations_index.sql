-- The destinations that are disabled, and after them those that are only paused.
CREATE INDEX CONCURRENTLY destinations_stopped ON outboxd.destinations ((disabled_at IS NULL), destination)
    WHERE paused_at IS NOT NULL OR disabled_at IS NOT NULL;
