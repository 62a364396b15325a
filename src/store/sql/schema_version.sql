SELECT coalesce(max(version), 0) FROM outboxd.migrations WHERE success
