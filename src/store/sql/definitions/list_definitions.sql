-- Each definition's fields as text, without those that are not set. This follows stored_definitions or
-- wanted_definitions, which define settings, destinations and subscriptions.
SELECT 'settings' AS kind, '' AS name, jsonb_build_object(
    'max_fanout', max_fanout::text, 'max_attempts', max_attempts::text, 'notify', notify::text,
    'retention', justify_hours(retention)::text, 'require_declared', require_declared::text,
    'require_tenant', require_tenant::text, 'forbidden_keys', '[' || array_to_string(forbidden_keys, ', ') || ']',
    'idempotency_window', justify_hours(idempotency_window)::text, 'max_causation_depth', max_causation_depth::text
) AS fields
FROM settings
UNION ALL
SELECT 'destination', destination, jsonb_strip_nulls(jsonb_build_object('max_attempts', max_attempts::text))
FROM destinations
UNION ALL
SELECT 'subscription', name, jsonb_strip_nulls(jsonb_build_object(
    'enabled', enabled::text, 'events', array_to_string(events, ', '), 'tenant', tenant_id, 'filter', filter::text,
    'destination', destination, 'pool', pool, 'map', map::text, 'delay', nullif(delay, '0')::text,
    'retry', retry::text, 'max_attempts', max_attempts::text,
    'ordered', nullif(ordered, false)::text, 'on_dead', nullif(on_dead, 'block'), 'dedupe', nullif(dedupe, false)::text,
    'email', nullif(CASE destination WHEN 'task:send_email' THEN target - 'task_name' END, '{}')::text))
FROM subscriptions
