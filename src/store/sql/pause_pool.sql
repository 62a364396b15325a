INSERT INTO outboxd.paused_pools (pool) VALUES ($1) ON CONFLICT DO NOTHING
