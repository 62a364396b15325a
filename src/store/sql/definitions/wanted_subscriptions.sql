-- The start of apply_subscriptions and wanted_definitions: the configuration's subscriptions ($1) as rows.
WITH wanted AS (
    SELECT name, enabled, events, tenant_id, outboxd.parse_filter(filter) AS filter, dispatch_type, target, destination,
           pool, map::json, delay, retry, max_attempts, ordered, on_dead, dedupe, ordinality
    FROM ROWS FROM (jsonb_to_recordset($1) AS (
        name text, enabled boolean, events text[], tenant_id text, filter text, dispatch_type text, target jsonb,
        destination text, pool text, map text, delay interval, retry jsonb, max_attempts integer, ordered boolean,
        on_dead text, dedupe boolean
    )) WITH ORDINALITY
)
