-- The built-in pools, the pools in $1, the paused ones, and those that a subscription or a live worker names. Only a
-- subscription from a configuration can name a pool.
WITH live AS (SELECT unnest(pools) AS pool FROM outboxd.workers WHERE alive_until > now())
SELECT pool, (SELECT count(*) FROM live WHERE live.pool = known.pool) AS workers,
       pool IN (SELECT pool FROM outboxd.paused_pools) AS paused
FROM (SELECT unnest('{events_inbound,events_change,events_outbound}' || $1::text[])
      UNION SELECT pool FROM outboxd.subscriptions WHERE from_config AND removed_at IS NULL AND pool IS NOT NULL
      UNION SELECT pool FROM outboxd.paused_pools
      UNION SELECT pool FROM live) known (pool)
ORDER BY array_position('{events_inbound,events_change,events_outbound}', pool), pool
