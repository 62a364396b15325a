-- The configuration, for list_definitions.
, subscriptions AS (SELECT * FROM wanted),
destinations AS (SELECT * FROM unnest($2::text[], $3::integer[]) d (destination, max_attempts)),
settings AS (SELECT * FROM jsonb_populate_record(NULL::outboxd.settings, $4))
