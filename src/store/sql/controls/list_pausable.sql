-- Every pool and destination that the database has heard of. The queue is read only if $1 is true.
WITH live AS (SELECT * FROM outboxd.workers WHERE alive_until > now())
SELECT 'pool'::text AS kind, unnest('{events_inbound,events_change,events_outbound}'::text[]) AS name
UNION SELECT 'pool', pool FROM outboxd.event_subscriptions WHERE pool IS NOT NULL
UNION SELECT 'pool', pool FROM outboxd.paused_pools
UNION SELECT 'pool', unnest(pools) FROM live
UNION SELECT 'pool', pool FROM outboxd.dispatch_queue WHERE $1
UNION SELECT 'destination', destination FROM outboxd.destinations
UNION SELECT 'destination', destination FROM outboxd.subscriptions WHERE removed_at IS NULL
UNION SELECT 'destination', 'flow:' || flow FROM outboxd.flows
UNION SELECT 'destination', 'webhook:' || name FROM outboxd.endpoints WHERE sealed IS NOT NULL
UNION SELECT 'destination', unnest(array_remove(array_remove(destinations, 'webhook:*'), 'task:flow.publish')) FROM live
UNION SELECT 'destination', destination FROM outboxd.dispatch_queue WHERE $1
ORDER BY kind, name
