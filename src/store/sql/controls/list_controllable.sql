-- Every pool and destination that the database has heard of. The backlog is read only if $1.
WITH live AS (SELECT * FROM outboxd.workers WHERE alive_until > now())
SELECT true AS is_pool, unnest('{events_inbound,events_change,events_outbound}'::text[]) AS name
UNION SELECT true, pool FROM outboxd.event_subscriptions WHERE pool IS NOT NULL
UNION SELECT true, pool FROM outboxd.paused_pools
UNION SELECT true, unnest(pools) FROM live
UNION SELECT true, pool FROM outboxd.dispatch_queue WHERE $1
UNION SELECT false, destination FROM outboxd.destinations
UNION SELECT false, destination FROM outboxd.subscriptions WHERE removed_at IS NULL
UNION SELECT false, 'flow:' || flow FROM outboxd.flows
UNION SELECT false, 'webhook:' || name FROM outboxd.endpoints WHERE sealed IS NOT NULL
UNION SELECT false, unnest(array_remove(array_remove(destinations, 'webhook:*'), 'task:flow.publish')) FROM live
UNION SELECT false, destination FROM outboxd.dispatch_queue WHERE $1
ORDER BY 1, 2
