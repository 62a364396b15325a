-- Says whether anything changed. New subscriptions get their ids in the order of the file.
WITH wanted AS (
    SELECT name, enabled, events, tenant_id, outboxd.parse_filter(filter) AS filter, dispatch_type, target, pool,
           map::json, delay_seconds * interval '1 second' AS delay, retry, max_attempts, ordinality
    FROM ROWS FROM (jsonb_to_recordset($1) AS (
        name text, enabled boolean, events text[], tenant_id text, filter text, dispatch_type text, target jsonb,
        pool text, map text, delay_seconds float8, retry jsonb, max_attempts integer)) WITH ORDINALITY
), updated AS (
    UPDATE outboxd.subscriptions s
    SET (enabled, events, tenant_id, filter, dispatch_type, target, pool, map, delay, retry, max_attempts) =
        (w.enabled, w.events, w.tenant_id, w.filter, w.dispatch_type, w.target, w.pool, w.map, w.delay, w.retry,
         w.max_attempts),
        from_config = true, removed_at = NULL
    FROM wanted w
    WHERE s.name = w.name
      AND (s.enabled, s.events, s.tenant_id, s.filter::text, s.dispatch_type, s.target, s.pool, s.map::text, s.delay,
           s.retry, s.max_attempts, s.from_config, s.removed_at IS NULL)
          IS DISTINCT FROM
          (w.enabled, w.events, w.tenant_id, w.filter::text, w.dispatch_type, w.target, w.pool, w.map::text, w.delay,
           w.retry, w.max_attempts, true, true)
    RETURNING 1
), added AS (
    INSERT INTO outboxd.subscriptions (
        name, enabled, events, tenant_id, filter, dispatch_type, target, pool, map, delay, retry, max_attempts, from_config)
    SELECT name, enabled, events, tenant_id, filter, dispatch_type, target, pool, map, delay, retry, max_attempts, true
    FROM wanted w
    WHERE NOT EXISTS (SELECT FROM outboxd.subscriptions s WHERE s.name = w.name)
    ORDER BY ordinality
    RETURNING 1
)
SELECT EXISTS (SELECT FROM updated) OR EXISTS (SELECT FROM added)
