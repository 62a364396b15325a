-- Every pool that the database has heard of, and the first $2 destinations from each of the names in $1 on. The queue
-- is searched only if $3 is true.
SELECT 'pool'::text AS kind, unnest('{events_inbound,events_change,events_outbound}'::text[]) COLLATE "C" AS name
UNION SELECT 'pool', pool FROM outboxd.subscriptions WHERE from_config AND removed_at IS NULL AND pool IS NOT NULL
UNION SELECT 'pool', pool FROM outboxd.paused_pools
UNION SELECT 'pool', unnest(pools) FROM outboxd.workers WHERE alive_until > now()
UNION SELECT 'pool', pool FROM outboxd.estimate_pools() WHERE $3
UNION SELECT 'destination', outboxd.defined_destinations(first, $2) FROM unnest($1::text[]) first
UNION SELECT 'destination', outboxd.destinations_with_rows(first, $2) FROM unnest($1::text[]) first WHERE $3
ORDER BY kind, name
