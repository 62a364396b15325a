-- This follows wanted_subscriptions. It gives the configuration's definitions the names that list_definitions reads:
-- its destinations ($2) with their max_attempts ($3), and its settings ($4).
, subscriptions AS (SELECT * FROM wanted),
destinations AS (SELECT * FROM unnest($2::text[], $3::integer[]) d (destination, max_attempts)),
settings AS (SELECT * FROM jsonb_populate_record(NULL::outboxd.settings, $4))
